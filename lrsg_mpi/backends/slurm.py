"""Which of SLURM's variables do not make this process a task of a parallel step.

srun and sbatch pass their whole environment on. So whatever an interactive shell (`srun --pty bash`) starts
inherits the variables of the shell's own step, with the address of a process manager that it must not join.
"""

import os
import re
import subprocess
from contextlib import suppress

_STEP = ("SLURM_STEP_ID", "SLURM_STEPID", "SLURM_STEP_NUM_TASKS", "SLURM_NODELIST", "SLURM_JOBID")
_PMIX_OWNER = re.compile(r"slurm\.pmix\.(\d+\.\d+)")


def _step() -> str:
    return f"{os.environ.get('SLURM_JOB_ID')}.{os.environ.get('SLURM_STEP_ID')}"


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def _is_typed_or_batch() -> bool:
    """Whether SLURM's task, from which this process descends, is an interactive shell or a batch script."""
    import psutil

    pty = "SLURM_PTY_PORT" in os.environ
    try:
        task = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        words = task.cmdline()
        if any(word.endswith("/slurm_script") for word in words[:3]):
            return True
        if pty and task.terminal():
            # `srun --pty lrsg` has a terminal too. A shell has no operands, and gives each command a group.
            has_operands = any(not word.startswith("-") for word in words[1:])
            return not has_operands or os.getpgid(task.pid) != os.getpgrp()
        # The title of the task's daemon tells a batch script that has replaced itself with `exec`.
        return ".batch]" in " ".join(psutil.Process(task.ppid()).cmdline())
    except (KeyError, ValueError, OSError, psutil.Error):  # a container can hide the task
        return pty and _has_terminal()


def _named(prefix: str) -> set[str]:
    return {name for name in os.environ if name.startswith(prefix) and "_MCA_" not in name}


def step_variables() -> set[str]:
    """Those by which an MPI library would find a step's process manager."""
    return {*_STEP, *_named("PMIX_"), *_named("PMI_")} & os.environ.keys()


def misleading_variables() -> set[str]:
    """Those that describe a step whose tasks this process is not to work with."""
    if "SLURM_STEP_NUM_TASKS" not in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ:
        return set()
    step = _step()
    pmix_owner = _PMIX_OWNER.fullmatch(os.environ.get("PMIX_NAMESPACE", ""))
    if "MPI_LOCALRANKID" in os.environ:  # Hydra, inside the step, has set PMI's variables anew
        return _named("PMIX_") if pmix_owner else set()
    if _is_typed_or_batch():
        return step_variables()
    misleading = _named("PMIX_") if pmix_owner and pmix_owner[1] != step else set()
    if re.fullmatch(r"\d+\.\d+", owner := os.environ.get("PMI_JOBID", "")) and owner != step:
        misleading |= _named("PMI_")
    return misleading


def end_step() -> None:
    """Cancel the step of which this process is a task, if any: srun leaves the others waiting by default."""
    if "SLURM_STEP_ID" not in os.environ or {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALRANKID"} & os.environ.keys():
        return
    with suppress(ImportError, OSError, subprocess.SubprocessError):
        import psutil

        with suppress(psutil.Error):
            # Variables can be inherited; the title of the daemon above this process cannot.
            titles = [" ".join(parent.cmdline()).strip() for parent in psutil.Process().parents()]
            if f"slurmstepd: [{_step()}]" in titles and not _is_typed_or_batch():
                subprocess.run(["scancel", _step()], capture_output=True, timeout=30, check=False)
