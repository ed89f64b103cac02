"""Choosing who reports a fault that keeps processes from joining MPI, and so from talking to each other."""

import fcntl
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from lrsg_mpi.backends import slurm

# A launcher takes up to two seconds to end a job after its first exit.
TURN_SECONDS = 3.0
_GATHER_SECONDS = 1.0  # for the host's other processes to meet the same fault
_LOCAL_SIZES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
_JOB_NAMES = ("PMIX_NAMESPACE", "PMI_JOBID", "PALS_APID")


def _host_number(rank: int) -> int:
    for name in _LOCAL_SIZES:
        if os.environ.get(name, "").isdecimal():
            return rank // max(int(os.environ[name]), 1)
    node = os.environ.get("SLURM_NODEID", "")
    return int(node) if node.isdecimal() else rank


def _lock_file() -> Path:
    job = next((os.environ[name] for name in _JOB_NAMES if name in os.environ), str(os.getppid()))
    return Path(tempfile.gettempdir(), f"lrsg-mpi-{os.getuid()}-{''.join(filter(str.isalnum, job))}.lock")


@contextmanager
def turn_to_speak(rank: int) -> Iterator[bool]:
    """Whether this process is to print the fault, which it does inside the block.

    On each host one process wins a file lock. Hosts then take turns, in groups that double in size: the
    first to speak exits, and the launcher ends the job before the next one's turn.
    """
    time.sleep(_GATHER_SECONDS if rank else 0)  # so that rank 0 speaks, if it fails too
    with ExitStack() as stack:
        speaks = True
        with suppress(OSError):  # without locks, several messages are better than none
            path = _lock_file()
            lock = stack.enter_context(path.open("a"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                stack.callback(path.unlink, missing_ok=True)
            except BlockingIOError:
                speaks = False
        # The others stay until the winner has spoken, since their exit would end the job.
        turns = _host_number(rank).bit_length() + (not speaks)
        time.sleep(TURN_SECONDS * turns + (1 if rank else 2) * _GATHER_SECONDS)
        yield speaks
    if speaks and (rank > 0 or os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1"):
        slurm.end_step()
