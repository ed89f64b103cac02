"""Running the program as a user does."""

import os
import signal
import subprocess
import sys

# Taken before any test starts MPI in this process, whose variables would confuse a new launcher.
_ENVIRONMENT = dict(os.environ)


def start_command(*arguments, processes=None, env=None, cwd=None, program=None):
    """Start `python -m lrsg_mpi ARGUMENTS`, or another `program`, under mpirun if `processes` is given."""
    launcher = ["mpirun", "-n", str(processes)] if processes else []
    command = [*launcher, sys.executable, *map(str, (*(program or ("-m", "lrsg_mpi")), *arguments))]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = _ENVIRONMENT | (env or {})
    return subprocess.Popen(command, text=True, env=environment, cwd=cwd, start_new_session=True, **pipes)


def run_command(*arguments, timeout=120, **options):
    """`start_command`, to its end."""
    with start_command(*arguments, **options) as job:
        try:
            out, err = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(job.pid, signal.SIGTERM)
            raise
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)
