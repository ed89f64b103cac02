"""Progress: the pulses of long passes, and its display on stderr, as a bar or as plain lines in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Progress = Callable[[str, float | None], None]

_SECONDS_BETWEEN_LINES = 1.0
_LONGEST_SILENCE = 1.5  # seconds

_listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


def pulse(share: float) -> None:
    """Tell whoever listens how far a pass that may be long has come. Not collective."""
    if hear := _listener.get():
        hear(share)


@contextmanager
def hearing_pulses(hear: Callable[[float], None]) -> Iterator[None]:
    token = _listener.set(hear)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def showing_progress(enabled: bool) -> Iterator[Progress | None]:
    if not enabled:
        yield None
        return
    with _bar() if sys.stderr.isatty() else _lines() as show:
        yield show


@contextmanager
def _lines() -> Iterator[Progress]:
    """A call into a library, such as a mesh's partition, gives no pulses. So a thread breaks its silence."""
    started = last = time.monotonic()
    latest, has_ended = "starting", threading.Event()

    def write(text: str) -> None:
        nonlocal last
        last = time.monotonic()
        sys.stderr.write(f"[{last - started:6.1f} s] {text}\n")
        sys.stderr.flush()

    def show(text: str, fraction: float | None) -> None:
        nonlocal latest
        latest = text
        if fraction is None or time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            write(text)

    def break_silences() -> None:
        while not has_ended.wait(last + _LONGEST_SILENCE - time.monotonic()):
            if time.monotonic() - last >= _LONGEST_SILENCE:
                write(f"{latest}; still at work")

    watcher = threading.Thread(target=break_silences, daemon=True)
    watcher.start()
    try:
        yield show
    finally:
        has_ended.set()
        watcher.join()


@contextmanager
def _bar() -> Iterator[Progress]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(24),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("starting", total=1.001)  # never complete, so that the clock runs to the end
        yield lambda text, fraction: bar.update(task, description=text, completed=fraction, refresh=True)
