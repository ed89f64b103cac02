"""What the launcher's environment says about this run, and whether MPI agrees with it."""

import os
import sys
import time
import warnings
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from lrsg_mpi.errors import InputError

if TYPE_CHECKING:
    from lrsg_mpi.backends.group import Group

INDEPENDENT = "LRSG_INDEPENDENT"

# The innermost launcher comes first: mpirun starts its own daemons with srun, whose variables leak through.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("a PMI launcher (mpiexec of MPICH or Intel MPI, or srun --mpi=pmi2)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_SLURM_STEP = ("SLURM_STEP_ID", "SLURM_STEPID", "SLURM_NODELIST", "SLURM_JOBID")
_INSTALL = (
    "Install the extra `lrsg-mpi[petsc]` against the launcher's MPI (in a checkout, `. scripts/env.sh` "
    "does it), or run on one process without a launcher."
)


@dataclass(frozen=True)
class Launch:
    launcher: str
    variable: str  # the one that gave the size
    size: int
    rank: int


def _is_independent() -> bool:
    return os.environ.get(INDEPENDENT, "0") not in ("", "0")


def launch() -> Launch | None:
    """How this process was started, or None if it stands alone."""
    if _is_independent():
        return None
    for launcher, size_name, rank_name in _LAUNCHERS:
        size, rank = os.environ.get(size_name, ""), os.environ.get(rank_name, "0")
        # `srun --pty bash` counts all its tasks, but only one of them has the shell.
        interactive = launcher == "srun" and "SLURM_PTY_PORT" in os.environ
        if size.isdecimal() and rank.isdecimal() and not interactive:
            return Launch(launcher, size_name, max(int(size), 1), int(rank))
    return None


def launched_processes() -> int:
    """How many processes the launcher started. A batch script or a shell in an allocation counts as one."""
    found = launch()
    return found.size if found else 1


def launched_rank() -> int:
    found = launch()
    return found.rank if found else 0


def _has_process_manager() -> bool:
    return any(name in os.environ for name in ("PMIX_RANK", "PMI_RANK", "OMPI_COMM_WORLD_RANK"))


def load_mpi() -> Any:
    """The module `mpi4py.MPI`, without starting MPI: a launcher that would crash it can still be refused."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc.initialize = False
        mpi4py.rc.finalize = True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # mpi4py's wheels raise the latter when they find no library
        cause = str(error).splitlines()[0]
        raise InputError(
            f"mpi4py cannot load its MPI library ({cause}). Load the site's MPI module, or reinstall mpi4py."
        ) from None
    return MPI


def mpi_library(mpi: Any) -> str:
    """The library's name and version."""
    return " ".join(mpi.Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())


def _cannot_join(found: Launch, mpi: Any) -> bool:
    """Whether this is a pair of launcher and library for which MPI_Init crashes or hangs."""
    if mpi.get_vendor()[0] == "Open MPI":
        return not _has_process_manager()
    return found.variable == "OMPI_COMM_WORLD_SIZE" and mpi.get_vendor()[0] in ("MPICH", "Intel MPI")


def _separate_worlds(found: Launch, mpi: Any) -> InputError:
    remedy = "Launch with the mpirun of that library"
    if "SLURM_STEP_NUM_TASKS" in os.environ:
        remedy += ", or give srun a process manager (`srun --mpi=list` names them; try --mpi=pmix)"
    return InputError(
        f"{found.size} processes were started by {found.launcher} ({found.variable}={found.size}), but "
        f"mpi4py's library, {mpi_library(mpi)}, cannot join them, so each would solve alone. {remedy}. "
        f"If separate one-process runs are what you want, set {INDEPENDENT}=1."
    )


def _skip_network(found: Launch | None, mpi: Any) -> None:
    """Spare a job that is known to lie on one node Open MPI's search for network hardware (about 0.2 s)."""
    if mpi.get_vendor()[0] != "Open MPI":
        return
    if found is None and not _has_process_manager():
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")  # no daemon for a lone process
    elif found is None or os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") != str(found.size):
        return
    if not any(f"OMPI_MCA_{framework}" in os.environ for framework in ("pml", "btl", "mtl")):
        os.environ.update(OMPI_MCA_pml="ob1", OMPI_MCA_btl="self,vader")


def _initialise(found: Launch | None, mpi: Any) -> None:
    # Open MPI aborts in a step of srun that has no process manager, even if the step has one task.
    alone = mpi.get_vendor()[0] == "Open MPI" and not _has_process_manager()
    step = {name: os.environ.pop(name) for name in _SLURM_STEP if alone and name in os.environ}
    _skip_network(None if alone else found, mpi)
    try:
        with warnings.catch_warnings():  # on every process, of what `start_world` reports once
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            mpi.Init_thread(mpi.THREAD_FUNNELED)
    finally:
        os.environ.update(step)


def start_world() -> Any:
    """COMM_WORLD, once it is known to hold all the processes that the launcher started."""
    found = launch()
    mpi = load_mpi()
    if not mpi.Is_initialized():
        if found and found.size > 1 and _cannot_join(found, mpi):
            raise _separate_worlds(found, mpi)
        _initialise(found, mpi)
    if found and found.size > 1 and mpi.COMM_WORLD.Get_size() == 1:
        raise _separate_worlds(found, mpi)
    return mpi.COMM_WORLD


def _world_group(start_mpi: bool) -> "Group":
    from lrsg_mpi.backends.group import Group

    processes = launched_processes()
    missing = [name for name in ("mpi4py", "petsc4py") if find_spec(name) is None]
    if missing and processes > 1:
        raise InputError(f"A run on {processes} processes needs {' and '.join(missing)}. {_INSTALL}")
    # Some launchers give a rank but no size: only MPI can tell.
    size_unknown = launch() is None and _has_process_manager() and not _is_independent()
    if missing or not (processes > 1 or start_mpi or size_unknown):
        return Group()
    try:
        world = start_world()
    except InputError:
        if processes > 1 or size_unknown:
            raise
        return Group()  # an mpi4py without a library need not stop the embedded backend
    from lrsg_mpi.backends.mpi_group import MpiGroup

    return MpiGroup(load_mpi().COMM_SELF if _is_independent() else world)


def world_group(start_mpi: bool) -> "Group":
    """The group of all launched processes. A process that is alone starts MPI only if `start_mpi`."""
    try:
        return _world_group(start_mpi)
    except InputError:
        if launched_rank() > 0:
            time.sleep(2)  # launchers end the job at the first exit, and rank 0 has yet to say why
        raise
