"""Standard output whose reader may leave early."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def reader_may_leave() -> Iterator[None]:
    """A closed pipe, as under `| head`, ends the block but does not change the exit status."""
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:  # what is still buffered must not fail again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
