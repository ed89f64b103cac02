"""Standard streams that work in any locale, and whose reader may leave early."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

_UNENCODABLE = "backslashreplace"  # a letter that the locale lacks is shown as an escape


class _Pipe(io.FileIO):
    """Drops all that is written after a failure, which would otherwise recur when Python exits."""

    tells_of_closing = False

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self.fileno())
            if self.tells_of_closing or not isinstance(error, BrokenPipeError):
                raise
            return len(data)


def _text_stream(descriptor: int, encoding: str) -> TextIO:
    pipe = _Pipe(descriptor, "w", closefd=False)
    by_lines = descriptor == 2 or pipe.isatty() or bool(os.environ.get("PYTHONUNBUFFERED"))
    return io.TextIOWrapper(io.BufferedWriter(pipe), encoding, _UNENCODABLE, line_buffering=by_lines)


def _pipe_of(stream: TextIO) -> _Pipe | None:
    raw = getattr(getattr(stream, "buffer", None), "raw", None)
    return raw if isinstance(raw, _Pipe) else None


def prepare_streams() -> None:
    """From now on, neither a closed pipe nor a letter that the locale lacks is an error."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # closed by the shell
            setattr(sys, name, _text_stream(os.open(os.devnull, os.O_WRONLY), "utf-8"))
        elif stream is getattr(sys, f"__{name}__"):
            stream.flush()
            setattr(sys, name, _text_stream(stream.fileno(), stream.encoding))
        elif isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_UNENCODABLE)


def reserve_stdout() -> None:
    """Keep `sys.stdout` for data: UTF-8 unless it is a terminal, and without what compiled libraries print.

    That goes to stderr for the rest of the process's life, since PETSc's `-log_view` comes at its end.
    """
    pipe = _pipe_of(sys.stdout)
    if pipe is not None and pipe.fileno() == 1:
        sys.stdout.flush()
        sys.stdout = _text_stream(os.dup(1), sys.stdout.encoding if pipe.isatty() else "utf-8")
        os.dup2(sys.stderr.fileno(), 1)


@contextmanager
def reader_may_leave() -> Iterator[None]:
    """End the block early when stdout's reader leaves, as under `| head`."""
    pipe = _pipe_of(sys.stdout)
    if pipe is not None:
        pipe.tells_of_closing = True
    try:
        with suppress(BrokenPipeError):
            yield
            sys.stdout.flush()
    finally:
        if pipe is not None:
            pipe.tells_of_closing = False
