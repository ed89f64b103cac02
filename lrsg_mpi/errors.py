"""The exceptions that reach callers."""

from collections.abc import Iterator
from contextlib import contextmanager

_RANDOM_PART_AT_FAULT = (
    "The Galerkin system is not positive definite: the random part of the coefficient is too large "
    "for its mean. Lower sigma (or the variables' ranges), the number of terms or the degree; "
    "or check for a negative reaction, or the signs of your own matrices."
)


class InputError(ValueError):
    """Bad input or environment. The message names the cause and the remedy."""


class LauncherError(InputError):
    """The launcher cannot join the processes. All of them meet this error, so rank 0 reports it."""


class NotDefinite(InputError):
    """A direction of negative curvature was met."""

    def __init__(self, message: str = _RANDOM_PART_AT_FAULT) -> None:
        super().__init__(message)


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
