"""Checks of single values that users give."""

import math
from contextlib import suppress
from numbers import Integral, Real

from lrsg_mpi.errors import InputError


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Return `value` as an int, or say which values `name` takes."""
    wanted = f"of at least {least}" if most is None else f"from {least} to {most}"
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    raise InputError(f"{name} must be a whole number {wanted}, not {value!r}.")


def finite_number(name: str, value: object) -> float:
    """Return `value` as a float, or say that `name` must be a finite number."""
    if isinstance(value, Real) and not isinstance(value, bool):
        with suppress(OverflowError):
            if math.isfinite(value):
                return float(value)
    raise InputError(f"{name} must be a finite number, not {value!r}.")


def positive_number(name: str, value: object, *, or_zero: bool = False, below: float = math.inf) -> float:
    """Return `value` as a float, or say which values `name` takes."""
    number = finite_number(name, value)
    if number < 0 or (number == 0 and not or_zero) or number >= below:
        lower = "zero or positive" if or_zero else "positive"
        upper = f" and below {below:g}" if below < math.inf else ""
        raise InputError(f"{name} must be {lower}{upper}, not {value!r}.")
    return number
