"""Progress: the pulses of long passes, and its display on stderr, as a bar or as plain lines in a log."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Progress = Callable[[str, float | None], None]

_SECONDS_BETWEEN_LINES = _SECONDS_BETWEEN_PULSES = 1.0
_LONGEST_SILENCE = 1.5  # seconds

_listener: "ContextVar[Reporter | None]" = ContextVar("listener", default=None)


class Reporter:
    """Passes lines of progress on to `show`. Nothing here is collective."""

    def __init__(self, show: Progress | None = None) -> None:
        self._show = show
        self._text, self._fraction, self._said = "", 0.0, time.monotonic()
        self._said_once: set[str] = set()

    def say(self, text: str, fraction: float | None = None) -> None:
        """With the `fraction` done, a log may skip the line."""
        self._text, self._said = text, time.monotonic()
        self._fraction = self._fraction if fraction is None else fraction
        if self._show is not None:
            self._show(text, fraction)

    def say_once(self, text: str) -> None:
        """An aside, which pulses do not repeat."""
        if self._show is not None and text not in self._said_once:
            self._said_once.add(text)
            self._show(text, None)

    def pulse(self, share: float) -> None:
        """After a silence, repeat the last text with the `share` of the current pass."""
        if self._show is not None and time.monotonic() - self._said > _SECONDS_BETWEEN_PULSES:
            self._said = time.monotonic()
            self._show(f"{self._text}; {share:.0%} of a pass", self._fraction)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Inside, this is the `reporter()`."""
        token = _listener.set(self)
        try:
            yield
        finally:
            _listener.reset(token)


def reporter() -> Reporter:
    """The one that listens, or else a silent one."""
    return _listener.get() or Reporter()


def pulse(share: float) -> None:
    """Tell whoever listens how far a pass that may be long has come. Not collective."""
    reporter().pulse(share)


@contextmanager
def showing_progress(wanted: Progress | bool | None) -> Iterator[Progress | None]:
    """The caller's own function, or for True the display on stderr."""
    if callable(wanted):
        yield wanted
    elif wanted:
        with _bar() if sys.stderr.isatty() else _lines() as show:
            yield show
    else:
        yield None


@contextmanager
def reporting(wanted: Progress | bool | None, text: str) -> Iterator[None]:
    """Show the progress of the work that `text` names. A log hears nothing of work that is quick."""
    with showing_progress(wanted) as show, Reporter(show).listening():
        reporter().say(text, 0.0)
        yield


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
