"""Probabilities, quantiles and densities from independent samples of the surrogate, with their errors.

The surrogate's error enters through two more sets of samples: all moved down by their estimated errors, and
all moved up. The true distribution function lies between theirs.
"""

from typing import Any, NamedTuple

import numpy as np

from lrsg_mpi.arrays import Array

_Z95 = 1.959964
# An estimated error can be too small, most of all in a tail. So each is multiplied by a random factor of at
# least _SAFETY, which exceeds t times that with the probability t**-_TAIL_POWER.
_SAFETY = 1.5
_TAIL_POWER = 3.0


class Estimate(NamedTuple):
    """A number with its uncertainty: floats, or arrays of the shape that was asked for."""

    value: Any
    error: Any  # one standard error
    low: Any  # the 95% confidence interval
    high: Any


class Bracket(NamedTuple):
    """Ascending samples: the surrogate's own, and those moved down and up by its error."""

    values: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, values: Array, errors: Array | None) -> "Bracket":
        """From samples in any order and each one's estimated error, if that is known."""
        if errors is None:
            return cls(*[np.sort(values)] * 3)
        reach = errors * _SAFETY * (1 + np.random.default_rng(0).pareto(_TAIL_POWER, len(values)))
        return cls(np.sort(values), np.sort(values - reach), np.sort(values + reach))


def widened(middle: Estimate, first: Estimate, second: Estimate) -> tuple[Estimate, Array]:
    """The estimate whose interval covers the bracket's ends too, and how far those ends moved the value."""
    shift = np.maximum(np.abs(first.value - middle.value), np.abs(second.value - middle.value))
    low, high = np.minimum(first.low, second.low), np.maximum(first.high, second.high)
    return _estimate(middle.value, np.hypot(middle.error, shift / _Z95), low, high), shift


def _estimate(*parts: Array) -> Estimate:
    return Estimate(*(float(part) if np.ndim(part) == 0 else part for part in parts))


def _wilson(share: Array, count: int, z: float) -> tuple[Array, Array]:
    """Wilson's interval for a probability. It keeps a width when no sample, or every one, is a hit."""
    centre = share + z**2 / (2 * count)
    half = z * np.sqrt(share * (1 - share) / count + (z / (2 * count)) ** 2)
    shrink = 1 + z**2 / count
    return np.clip((centre - half) / shrink, 0, share), np.clip((centre + half) / shrink, share, 1)


def _share(hits: Array, count: int, unit: float = 1.0) -> Estimate:
    share = hits / count
    below, above = _wilson(share, count, 1.0)
    low, high = _wilson(share, count, _Z95)
    return _estimate(share / unit, (above - below) / (2 * unit), low / unit, high / unit)


def exceedance(ordered: Array, limit: Array, below: bool) -> Estimate:
    """The share of the ascending samples above `limit`, or below it."""
    if below:
        return _share(np.searchsorted(ordered, limit, side="left"), len(ordered))
    return _share(len(ordered) - np.searchsorted(ordered, limit, side="right"), len(ordered))


def quantile(ordered: Array, probability: Array) -> Estimate:
    """The interval is that of the order statistics, so it assumes nothing about the distribution."""
    count = len(ordered)
    reach = _Z95 * np.sqrt(probability * (1 - probability) / count)
    levels = np.stack([probability, probability - reach, probability + reach])
    value, low, high = np.interp(levels * count - 0.5, np.arange(count), ordered)
    return _estimate(value, (high - low) / (2 * _Z95), low, high)


def density(ordered: Array, where: Array) -> Estimate:
    """The share of samples in a window around each value, over its width (Freedman and Diaconis's)."""
    count = len(ordered)
    width = 2 * (ordered[3 * count // 4] - ordered[count // 4]) / count ** (1 / 3)
    hits = np.searchsorted(ordered, where + width / 2) - np.searchsorted(ordered, where - width / 2)
    return _share(hits, count, width)
