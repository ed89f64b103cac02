"""Bounds on an expression over boxes, by interval arithmetic. No feature is too small for them."""

from functools import reduce
from itertools import product

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.expressions.operations import AXES, COMPARISONS, Call
from lrsg_mpi.expressions.parser import Expression

Interval = tuple[Array, Array]

_EVEN = ("abs", "cosh", "hypot")  # they grow with the size of each operand
_FROM_ZERO = ("sqrt", "log", "ln", "log2", "log10")


def enclosure(expression: Expression, low: Array, high: Array) -> Interval:
    """A lower and an upper bound in each box, whose corners are (n, dim). They may be infinite."""
    zero = np.zeros(len(low))
    known = dict.fromkeys(AXES, (zero, zero)) | dict(zip(AXES, zip(low.T, high.T, strict=True), strict=False))
    stack: list[Interval] = []
    with np.errstate(all="ignore"):
        for step in expression.steps:
            if isinstance(step, Call):
                least, most = _applied(step, stack[-step.arity :])
                unknown = np.isnan(least) | np.isnan(most)
                stack[-step.arity :] = [(np.where(unknown, -np.inf, least), np.where(unknown, np.inf, most))]
            else:
                stack.append(known[step] if isinstance(step, str) else (zero + step, zero + step))
    return stack[0]


def _hull(values: list[Array]) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _size(interval: Interval) -> Interval:
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _truth(interval: Interval) -> Interval:
    """Whether it is surely not zero, and whether it may be."""
    least, most = _size(interval)
    return 1.0 * (least > 0), 1.0 * (most > 0)


def _unless(doubt: Array, interval: Interval, otherwise: tuple[float | Array, float | Array]) -> Interval:
    return np.where(doubt, otherwise[0], interval[0]), np.where(doubt, otherwise[1], interval[1])


def _at_corners(call: Call, operands: list[Interval]) -> Interval:
    """Right where the function is monotone in each operand."""
    return _hull([call(*corner) for corner in product(*operands)])


def _applied(call: Call, operands: list[Interval]) -> Interval:
    name, first, last = call.name, operands[0], operands[-1]
    if name.split()[0] in COMPARISONS:
        pairs = zip(name.split(), operands, operands[1:], strict=False)
        lows, highs = zip(*(_compared(*pair) for pair in pairs), strict=True)
        return reduce(np.minimum, lows), reduce(np.minimum, highs)
    if name in ("and", "or", "not"):
        return _at_corners(call, [_truth(operand) for operand in operands])
    if name == "where":
        surely, maybe = _truth(first)
        return _unless(surely > 0, _unless(maybe > 0, last, _hull([*operands[1], *last])), operands[1])
    if name in (*_EVEN, "min", "max"):
        lows, highs = zip(*(map(_size, operands) if name in _EVEN else operands), strict=True)
        return call(*lows), call(*highs)
    if name in _FROM_ZERO:
        return call(np.maximum(first[0], 0)), call(first[1])
    plain = _at_corners(call, operands)
    if name in ("sin", "cos", "tan"):
        return _periodic(name, first, plain)
    if name == "/":
        return _unless(_size(last)[0] == 0, plain, (-np.inf, np.inf))
    if name in ("**", "pow"):
        at_zero = [call(0.0, exponent) for exponent in last]
        lowest = np.where(last[0] < 0, -np.inf, np.fmin(plain[0], at_zero[0]))
        highest = reduce(np.fmax, [*at_zero, *(call(end, exponent) for end in first for exponent in last)])
        return _unless((first[0] < 0) & (first[1] >= 0), plain, (lowest, highest))
    if name in ("%", "mod"):
        turns = _at_corners(Call("/", 2), operands)
        return _unless(np.floor(turns[0]) != np.floor(turns[1]), plain, _hull([*last, 0 * last[0]]))
    if name in ("atan2", "arctan2"):
        return _unless((_size(first)[0] == 0) & (last[0] <= 0), plain, (-np.pi, np.pi))
    return plain


def _compared(name: str, left: Interval, right: Interval) -> Interval:
    if name not in ("==", "!="):
        return _at_corners(Call(name, 2), [left, right])
    differs = _truth((left[0] - right[1], left[1] - right[0]))
    return differs if name == "!=" else (1 - differs[1], 1 - differs[0])


def _periodic(name: str, angles: Interval, at_ends: Interval) -> Interval:
    def passes(phase: float) -> Array:
        low, high = (np.floor((end - phase) / (2 * np.pi)) for end in angles)
        return (low != high) | ~np.isfinite(low)

    if name == "tan":
        return _unless(passes(np.pi / 2) | passes(-np.pi / 2), at_ends, (-np.inf, np.inf))
    crest = np.pi / 2 if name == "sin" else 0.0
    return np.where(passes(crest + np.pi), -1, at_ends[0]), np.where(passes(crest), 1, at_ends[1])
