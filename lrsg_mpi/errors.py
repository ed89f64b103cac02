"""The exceptions that callers are meant to catch."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input or environment. The message names the cause and the remedy."""


class LauncherError(InputError):
    """The launcher cannot join the processes. All of them meet this error, so rank 0 reports it."""


class Interrupted(Exception):
    """A signal stopped the solve after it had saved a checkpoint."""


@contextmanager
def blame(place: object) -> Iterator[None]:
    """Start the message of bad input with the file or key that it came from, if there is one."""
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise InputError(f"{place}: {error}") from error.__cause__
