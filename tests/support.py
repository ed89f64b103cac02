"""Running the program as a user does."""

import os
import signal
import subprocess
import sys

# Taken before any test starts MPI in this process, whose variables would confuse a new launcher.
_ENVIRONMENT = dict(os.environ)


def run_command(*arguments, processes=None, timeout=120, env=None, cwd=None, program=("-m", "lrsg_mpi")):
    """Run `python -m lrsg_mpi ARGUMENTS`, under mpirun if `processes` is given."""
    launcher = ["mpirun", "-n", str(processes)] if processes else []
    command = [*launcher, sys.executable, *map(str, (*program, *arguments))]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = _ENVIRONMENT | (env or {})
    with subprocess.Popen(
        command, text=True, env=environment, cwd=cwd, start_new_session=True, **pipes
    ) as job:
        try:
            out, err = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(job.pid, signal.SIGTERM)
            raise
    return subprocess.CompletedProcess(command, job.returncode, out, err)
