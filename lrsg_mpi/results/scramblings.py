"""Means and standard deviations from Sobol points, with intervals from independent scramblings."""

import math
from collections.abc import Sequence

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.results.error_model import NOISE
from lrsg_mpi.results.estimates import Estimate
from lrsg_mpi.results.parameters import sobol_rows
from lrsg_mpi.stochastic.chaos import Variable

SCRAMBLINGS = 8  # more would steady the intervals, and leave each scrambling fewer of the points


def interleaved_rows(variables: Sequence[Variable], count: int, seed: int) -> Array:
    """Row i belongs to scrambling i modulo their number, so a larger count extends a smaller one."""
    each = math.ceil(count / SCRAMBLINGS)
    rows = np.stack([sobol_rows(variables, each, seed, number) for number in range(SCRAMBLINGS)], axis=1)
    return rows.reshape(each * SCRAMBLINGS, len(variables))[:count]


def scatter_of(values: Array, kept: Array | None = None) -> tuple[float, float]:
    """The standard error of the mean of interleaved `values`, and the half-width of its 95% interval."""
    from scipy.special import stdtrit

    scrambling = np.arange(len(values)) % SCRAMBLINGS
    if kept is not None:
        scrambling, values = scrambling[kept], values[kept]
    counts = np.bincount(scrambling)
    means = np.bincount(scrambling, values)[counts > 0] / counts[counts > 0]
    if len(means) < 2:
        return math.nan, math.nan
    error = float(means.std(ddof=1)) / math.sqrt(len(means))
    return error, float(stdtrit(len(means) - 1, 0.975)) * error


def scrambled_moments(values: Array, noise: Array) -> tuple[Estimate, Estimate]:
    """Of the finite ones among interleaved `values`. The intervals also cover the `noise` in each."""
    kept = np.isfinite(values)
    if not kept.any():
        return Estimate(*[math.nan] * 4), Estimate(*[math.nan] * 4)
    mean, floor = float(values[kept].mean()), math.sqrt(np.mean(np.nan_to_num(noise[kept]) ** 2))
    floor += NOISE * abs(mean)
    error, reach = scatter_of(values - mean, kept)
    squares = np.square(values - mean)
    variance = float(squares[kept].mean()) + np.nan_to_num(error) ** 2  # the mean was fitted to the samples
    variance_error, variance_reach = scatter_of(squares, kept)
    std, low, high = np.sqrt(np.maximum(variance + variance_reach * np.array([0, -1, 1]), 0)).tolist()
    std_error = variance_error / (2 * std) if std else variance_error
    return (
        Estimate(mean, math.hypot(error, floor), mean - reach - floor, mean + reach + floor),
        Estimate(math.sqrt(variance), math.hypot(std_error, floor), max(low - floor, 0.0), high + floor),
    )
