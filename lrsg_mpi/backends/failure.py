"""Ending a job in which only some processes failed, while the others wait for them in a collective."""

import os
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, NoReturn

from lrsg_mpi.errors import InputError, Interrupted

if TYPE_CHECKING:
    from lrsg_mpi.backends.group import Group

# How long a failed process waits for all others to fail too. Bad input usually reaches all of them, but
# at the start of a large job they can be seconds apart.
GRACE_SECONDS = 2.0
INPUT_GRACE_SECONDS = 6.0
_ELECTION_SECONDS = 0.3
_SILENT_SECONDS = 10.0


def print_traceback(error: BaseException) -> int:
    """The library's way to report a failure that it cannot raise on all processes."""
    traceback.print_exception(error)
    print(
        f"lrsg_mpi: not all processes met this error of {socket.gethostname()}, so the job is aborted.",
        file=sys.stderr,
    )
    return 1


_reporter: ContextVar[Callable[[BaseException], int]] = ContextVar("reporter", default=print_traceback)


def _within(seconds: float, condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _wins_election(comm: Any) -> bool:
    """The first process to claim the message prints it; of simultaneous claims, the lowest rank's."""
    if comm.Iprobe():
        return False
    rank = comm.Get_rank()
    # The requests are never completed: the job ends first.
    _claims = [comm.Isend(b"", other) for other in range(comm.Get_size()) if other != rank]
    _within(_ELECTION_SECONDS, lambda: comm.Iprobe() and False)  # probing keeps the messages moving
    return not any(comm.Iprobe(source=lower) for lower in range(rank))


def _end_job(comm: Any, error: BaseException, abort: Callable[[BaseException], int]) -> NoReturn:
    status = 1
    try:
        if not _wins_election(comm):
            time.sleep(_SILENT_SECONDS)  # the winner's abort ends this wait
        status = abort(error)
    finally:
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError):
                stream.flush()
        time.sleep(0.1)  # the launcher has to forward the message before it hears of the abort
        from mpi4py import MPI

        MPI.COMM_WORLD.Abort(status or 1)
        os._exit(status or 1)


@contextmanager
def fail_together(group: "Group", abort: Callable[[BaseException], int] | None = None) -> Iterator[None]:
    """Let an exception through if all processes raise one; otherwise abort the job. Collective.

    Exactly one of the failed processes calls `abort(error)`, which reports it and returns the exit status.
    The default is the enclosing block's, else a traceback.
    """
    if group.size == 1:
        yield
        return
    from lrsg_mpi.backends.mpi_group import MpiGroup

    assert isinstance(group, MpiGroup)
    comm = MpiGroup(group.comm).comm  # a cached duplicate, on which no unfinished collective is pending
    token = _reporter.set(abort or _reporter.get())
    try:
        yield
    except GeneratorExit:
        raise
    except BaseException as error:
        expected = isinstance(error, InputError | Interrupted | SystemExit)
        if _within(INPUT_GRACE_SECONDS if expected else GRACE_SECONDS, comm.Ibarrier().Test):
            raise
        _end_job(comm, error, _reporter.get())
    finally:
        _reporter.reset(token)
