"""Jobs that a test can signal, and comparing their answers."""

import os
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
from support import start_command

ROOT = Path(__file__).parents[1]
ENVIRONMENT = dict(os.environ)  # before a test starts MPI in this process, which adds to it


def kill(job):
    """SIGKILL to a launcher and all that it started."""
    with suppress(psutil.NoSuchProcess):
        family = [psutil.Process(job.pid), *psutil.Process(job.pid).children(recursive=True)]
        for process in reversed(family):
            with suppress(psutil.NoSuchProcess):
                process.kill()
    job.wait()


@contextmanager
def started(*arguments, processes, fault=None, ranks="0"):
    """A running `mpirun -n PROCESSES python -m lrsg_mpi ARGUMENTS`; see faulty_run.py for the faults."""
    program = [ROOT / "tests" / "faulty_run.py", fault, ranks] if fault else None
    with start_command(*arguments, processes=processes, program=program) as job:
        try:
            yield job
        finally:
            if job.poll() is None:
                kill(job)


def wait_for(path, job):
    while not path.exists():
        assert job.poll() is None, job.stderr.read()
        time.sleep(0.005)


def distance(solution, reference):
    """The relative Frobenius distance over the nodes that `solution` holds, from a whole `reference`."""
    left = np.hstack([solution.y, -reference.y[solution.nodes]])
    right = np.linalg.qr(np.hstack([solution.z, reference.z]), mode="r")
    return np.linalg.norm(left @ right.T) / np.linalg.norm(
        reference.y @ np.linalg.qr(reference.z, mode="r").T
    )
