"""Progress on stderr: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[str, float | None], None]

_SECONDS_BETWEEN_LINES = 1.0


@contextmanager
def showing_progress(enabled: bool) -> Iterator[Progress | None]:
    if not enabled:
        yield None
    elif sys.stderr.isatty():
        with _bar() as show:
            yield show
    else:
        yield _lines()


def _lines() -> Progress:
    started = last = time.monotonic()

    def show(text: str, fraction: float | None) -> None:
        nonlocal last
        now = time.monotonic()
        if fraction is None or now - last >= _SECONDS_BETWEEN_LINES:
            print(f"[{now - started:6.1f} s] {text}", file=sys.stderr, flush=True)
            last = now

    return show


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
