"""Statistics of a quantity that is no polynomial, from fixed Sobol points of the surrogate.

A polynomial close to the quantity is sampled beside it. Its statistics are known, so only the difference
carries a sampling error (a control variate). The points depend on the variables alone, so two solutions
can be compared without noise.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.results import statistics
from lrsg_mpi.results.controls import close_control, fitted
from lrsg_mpi.results.parameters import sobol_rows
from lrsg_mpi.results.responses import Response
from lrsg_mpi.results.scramblings import SCRAMBLINGS, interleaved_rows, scatter_of
from lrsg_mpi.results.surrogate import Surrogate
from lrsg_mpi.stochastic.chaos import Chaos, Variable

_SEED = 1
_MOST_WORK = 1e9  # of one pass of `refined`, in values of a polynomial: some seconds
_WORK_OF_A_VARIABLE = 15  # to draw it, in that unit
_KEPT_BYTES = 2**27
_SAFETY = 2.0  # times the 95% interval: with fixed points, an unlucky one would miss in every run


@dataclass(frozen=True)
class Moments:
    """NaN if the quantity is not finite at every point. The errors are those of sampling."""

    mean: float
    std: float
    mean_error: float
    std_error: float

    @property
    def error(self) -> float:
        return max(self.mean_error, self.std_error)


@dataclass(frozen=True)
class Sampling:
    """How a quantity is evaluated, and what the fixed points gave."""

    response: Response
    moments: Moments


def points_per_scrambling(variables: int) -> int:
    """Many variables make each point dear, and the points large to keep."""
    return 4096 if variables <= 64 else 1024


@lru_cache(1)
def fixed_rows(variables: tuple[Variable, ...]) -> Array:
    return interleaved_rows(variables, SCRAMBLINGS * points_per_scrambling(len(variables)), _SEED)


def sample_moments(response: Response, chaos: Chaos, input_values: Array) -> tuple[Moments, Array]:
    """The moments, and the projection on the chaos. `input_values` are the inputs at `fixed_rows`."""
    rows = fixed_rows(chaos.variables)
    values = response(input_values, rows)
    if not np.abs(values).max() < 1e150:
        return Moments(*[math.nan] * 4), np.full(chaos.size, math.nan)
    if np.ptp(values) <= statistics.ROUNDING * abs(values[0]):
        return Moments(float(values[0]), 0.0, 0.0, 0.0), values[0] * np.eye(1, chaos.size)[0]
    control, fit = fitted(response.inputs, input_values, values)
    fit_variance = control[1:] @ control[1:]
    control[1:] += Surrogate(chaos).averages(values - fit, rows)[1:]
    moments = _moments(np.stack([values, fit]) - control[0], control[0], fit_variance)
    return moments, control


def _moments(pair: Array, mean: float, variance: float) -> Moments:
    """From interleaved samples of the quantity and of a control with these moments, less that mean."""
    difference, excess = pair[0] - pair[1], pair[0] ** 2 - pair[1] ** 2
    shift = float(difference.mean())
    std = math.sqrt(max(variance + excess.mean() - shift**2, 0.0))
    mean_error, variance_error = (_SAFETY * scatter_of(x)[1] for x in (difference, excess))
    return Moments(float(mean) + shift, std, mean_error, math.sqrt(std**2 + variance_error) - std)


class FurtherPoints:
    """Other points than a control was fitted to, or their scatter would hide its errors.

    Some distributions are slow to draw from, so the quantities of a solution share the points.
    """

    def __init__(self) -> None:
        self._kept: dict[int, Array] = {}

    def rows(self, variables: tuple[Variable, ...], count: int, scrambling: int) -> Array:
        if len(self._kept.get(scrambling, ())) >= count:
            return self._kept[scrambling][:count]
        rows = sobol_rows(variables, count, _SEED + 1, scrambling)
        if SCRAMBLINGS * rows.nbytes <= _KEPT_BYTES:
            self._kept[scrambling] = rows
        return rows


def refined(
    response: Response, chaos: Chaos, moments: Moments, projection: Array, aim: float, points: FurtherPoints
) -> Moments:
    """The moments with a closer control and then more points, until their errors are under `aim`.

    It stops short of that where the points would take too long.
    """

    def sampled(basis: Chaos, control: Array, count: int) -> Moments:
        parts = (points.rows(chaos.variables, count, number) for number in range(SCRAMBLINGS))
        pair = np.stack([_controlled(response, control, basis, rows) for rows in parts], axis=2)
        if not np.abs(pair).max() < 1e150:
            return Moments(*[math.nan] * 4)
        return _moments(pair.reshape(2, -1), control[0], control[1:] @ control[1:])

    if not moments.error > aim:
        return moments
    count = points_per_scrambling(len(chaos.variables))
    basis, control = close_control(response, chaos, projection, fixed_rows(chaos.variables))
    closer = sampled(basis, control, count)
    if closer.error > moments.error:  # as for a kink in a normal variable
        basis, control = chaos, projection
    else:
        moments = closer
    work = basis.size + _WORK_OF_A_VARIABLE * (len(chaos.variables) + 1) + response.work
    while moments.error > aim and 4 * SCRAMBLINGS * count * work <= _MOST_WORK:
        count *= 4
        moments = sampled(basis, control, count)
    return moments


def _controlled(response: Response, control: Array, chaos: Chaos, rows: Array) -> Array:
    """The quantity and a control at the rows, less the control's mean: (2, rows).

    The basis `chaos` starts with that of the response's inputs.
    """
    inputs = np.pad(response.inputs, ((0, chaos.size - len(response.inputs)), (0, 0)))
    values = Surrogate(chaos).project(np.column_stack([inputs, control]), rows)
    return np.stack([response(values[:, :-1], rows), values[:, -1]]) - control[0]


def covariance_excess(first: tuple[Response, Array], second: tuple[Response, Array], chaos: Chaos) -> float:
    """What two quantities' covariance has beyond that of their projections, which come with them."""
    rows = fixed_rows(chaos.variables)
    whole, projected = (_controlled(*first, chaos, rows) * _controlled(*second, chaos, rows)).mean(axis=1)
    return float(whole - projected)


def variance_excesses(response: Response, projection: Array, chaos: Chaos, groups: Array) -> Array:
    """What each group's partial variances, alone and in total, have beyond the projection's: (2, groups).

    `groups` is a mask (groups, variables). These are Saltelli's and Jansen's estimators. Swapping a group's
    values changes only the polynomials that involve it, so only those are evaluated again.
    """
    count = points_per_scrambling(len(chaos.variables))
    rows, others = np.hsplit(sobol_rows(2 * chaos.variables, count, _SEED, 0), 2)
    rows, inputs = rows.copy(), np.column_stack([response.inputs, projection])
    base = Surrogate(chaos).project(inputs, rows)
    before, far = (_controlled(response, projection, chaos, part) for part in (rows, others))
    excesses = np.empty((2, len(groups)))
    for number, group in enumerate(groups):
        involved = chaos.indices[:, group].any(axis=1)
        part, kept = Surrogate(Chaos(chaos.variables, chaos.indices[involved])), rows[:, group]
        values = base - part.project(inputs[involved], rows)
        rows[:, group] = others[:, group]
        values += part.project(inputs[involved], rows)
        change = np.stack([response(values[:, :-1], rows), values[:, -1]]) - projection[0] - before
        rows[:, group] = kept
        whole, projected = np.stack([far * change, change**2 / 2], axis=1).mean(axis=2)
        excesses[:, number] = whole - projected
    return excesses
