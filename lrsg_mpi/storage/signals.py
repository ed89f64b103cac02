"""Deferring the signals that ask a run to stop, until it has something to save."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)


@dataclass
class Caught:
    """The requests to stop that have arrived. Calling it is the signals' handler."""

    first_signal: int = 0
    interrupts: int = 0
    stop_file: str = ""  # its existence is a request too, and one that needs no launcher to pass it on

    @property
    def number(self) -> int:
        """Of the first signal, or else SIGUSR1 if the stop file exists, or else 0."""
        return self.first_signal or (signal.SIGUSR1 if os.path.exists(self.stop_file) else 0)

    def cause(self, number: int) -> str:
        """For a message, what the request with this number was."""
        by_file = os.path.exists(self.stop_file) and not self.first_signal
        return f"the file {self.stop_file}" if by_file else signal.Signals(number).name

    def __call__(self, number: int, _frame: FrameType | None) -> None:
        self.first_signal = self.first_signal or number
        self.interrupts += number == signal.SIGINT
        if number == signal.SIGINT and self.interrupts > 1:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait


@contextmanager
def catching_signals() -> Iterator[Caught]:
    """Note the stop signals instead of dying of them. Nested blocks share one record."""
    if threading.current_thread() is not threading.main_thread():
        yield Caught()  # Python gives signals to the main thread alone
        return
    previous = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    outer = previous[signal.SIGTERM]
    caught = outer if isinstance(outer, Caught) else Caught()
    # A nested block installs them again, since starting PETSc can replace them behind Python's back.
    for number in STOP_SIGNALS:
        signal.signal(number, caught)
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
