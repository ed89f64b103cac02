"""The flux with its estimated error, which a solve's `accuracy` does not cover.

A high or lognormal coefficient multiplies errors of the gradient that are nothing to u. So deterministic
solves check the surrogate's flux, and can take its place.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.failure import fail_together
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import select_backend
from lrsg_mpi.backends.threads import limited_threads
from lrsg_mpi.checks import whole_number
from lrsg_mpi.options import Options
from lrsg_mpi.results.flux import SampledFlux
from lrsg_mpi.results.model_fields import ModelFields
from lrsg_mpi.results.parameters import germs
from lrsg_mpi.results.scramblings import SCRAMBLINGS, interleaved_rows
from lrsg_mpi.verification.exact_solves import ExactSolver
from lrsg_mpi.verification.realisations import Realisations, column_maxima

_CHECKS, _ADVISED_SOLVES, _MOST_SOLVES = 32, 1024, 2**20
_STANDARD_ERRORS = 3
_MOST_RESPONSE = 4  # to the modes left out, over that to those kept: a flux that is given has neither
_LARGE = 0.1  # of the standard deviation
_LEAST_SPREAD = 0.01  # of the flux's size; a component with less is judged against this


@dataclass(frozen=True)
class CheckedFlux:
    """Each array is (nodes, dim). `error` holds for the mean and for the standard deviation."""

    mean: Array
    std: Array
    error: Array
    message: str  # how large the error is, and what to do if it `is_doubtful`
    is_doubtful: bool

    def warn(self, stacklevel: int) -> "CheckedFlux":
        if self.is_doubtful:
            warnings.warn(self.message, RuntimeWarning, stacklevel=stacklevel + 1)
        return self


class _Moments(NamedTuple):
    mean: Array
    std: Array
    error: Array
    unsolved: int


def _solved_fluxes(fields: ModelFields, rows: Array, take: Callable[[Array, Array, Array], None]) -> int:
    """Give `take` the numbers of some rows, their fluxes and their noise. Counts the unsolved rows."""
    group, unsolved = fields.result.group, 0
    with limited_threads(group), select_backend(group, Options()) as backend, fail_together(group):
        problem = fields.problem.discretise(group)
        solver = ExactSolver.for_true(problem, backend)
        for start, batch in solver.batches(rows):
            cases = Realisations.true(problem, germs(problem.variables, batch))
            free, noise = solver.solve(cases)
            good = np.flatnonzero(group.sum(np.isnan(free).any(axis=0)) == 0)
            unsolved += len(batch) - len(good)
            if len(good):
                fluxes = fields.fluxes(
                    batch[good], problem.nodes, np.vstack([free, cases.dirichlet])[:, good]
                )
                take(start + good, fluxes, fields.fluxes(batch[good], problem.row_nodes, noise[:, good]))
    return unsolved


def _unsolved_text(unsolved: int, count: int) -> str:
    return (
        f"The problem could not be solved at {unsolved:,} of {count:,} rows of parameters, most likely "
        "because the coefficient is not positive there."
    )


def exact_fluxes(fields: ModelFields, rows: Array) -> Array:
    """(rows, nodes, dim) From a deterministic solve at each row; NaN where that fails. Collective."""
    fluxes = np.full((len(rows), len(fields.result.ordered.nodes), fields.dim), np.nan)
    if unsolved := _solved_fluxes(fields, rows, lambda numbers, found, _: fluxes.__setitem__(numbers, found)):
        warnings.warn(f"{_unsolved_text(unsolved, len(rows))} Their flux is NaN.", RuntimeWarning, 3)
    return fluxes


def _checked_points(sampled: SampledFlux) -> list[Array]:
    """Rows of parameters, and the weights that make their sum a mean.

    Half are drawn by their share of the flux's variance, since a lognormal field has it in a few points.
    """
    order = np.argsort(sampled.deviations)
    chances = sampled.deviations[order] + max(sampled.deviations.mean(), 1e-300)
    chances /= chances.sum()
    picks = np.searchsorted(np.cumsum(chances), (np.arange(_CHECKS) + 0.5) / _CHECKS)
    return [sampled.rows[order[picks]], 1 / (_CHECKS * len(order) * chances[picks])]


def _of_surrogate(fields: ModelFields) -> _Moments:
    """The root mean square of the realisations' errors bounds those of both statistics."""
    result, sampled = fields.result, fields.flux_moments()
    mean, std, sampling = sampled.moments.swapaxes(0, 1)
    (rows, weights), squares = result.group.decide(lambda: _checked_points(sampled)), np.zeros_like(mean)

    def take(numbers: Array, true: Array, _: Array) -> None:
        own = fields.fluxes(rows[numbers], result.ordered.nodes, result.realisations(rows[numbers]).T)
        squares[:] += np.tensordot(weights[numbers], np.square(true - own), 1)

    unsolved = _solved_fluxes(fields, rows, take)
    return _Moments(mean, std, np.sqrt(squares) + sampling, unsolved)


def _of_solves(fields: ModelFields, count: int) -> _Moments:
    """At Sobol points, whose scramblings scatter by the error."""
    (rows,) = fields.result.group.decide(lambda: [interleaved_rows(fields.chaos.variables, count, 0)])
    shape = len(fields.result.ordered.nodes), fields.dim
    counts, noise = np.zeros((SCRAMBLINGS, 1, 1)), np.zeros(shape)
    means, squares = np.zeros((2, SCRAMBLINGS, *shape))

    def take(numbers: Array, fluxes: Array, noises: Array) -> None:
        noise[:] += np.square(noises).sum(axis=0)
        for own, flux in zip(numbers % SCRAMBLINGS, fluxes, strict=True):  # Welford's update
            counts[own] += 1
            step = flux - means[own]
            means[own] += step / counts[own]
            squares[own] += step * (flux - means[own])

    unsolved = _solved_fluxes(fields, rows, take)
    solved = max(len(rows) - unsolved, 1)
    mean = (counts * means).sum(axis=0) / solved
    squares += counts * (means - mean) ** 2
    std, variances = np.sqrt(squares.sum(axis=0) / solved), squares / np.maximum(counts, 1)
    of_std = variances.std(axis=0, ddof=1) / np.maximum(2 * std, 1e-300)
    scatter = np.maximum(means.std(axis=0, ddof=1), of_std) / np.sqrt(SCRAMBLINGS)
    return _Moments(mean, std, _STANDARD_ERRORS * scatter + np.sqrt(noise / solved), unsolved)


def _left_out_spread(fields: ModelFields, mean: Array, std: Array) -> Array:
    """What the field's other modes would add to the standard deviation, unless the user fixed their number.

    They are short waves, which u hardly feels. Of their relative variance, the flux takes up to all
    along its direction, and about an eighth across it.
    """
    model = fields.problem.model
    if model.random_field is None or model.random_field.is_fixed:
        return np.zeros_like(std)
    captured = min(fields.expansion.variance_captured, 1.0)
    squares = mean**2 + std**2
    if not model.is_lognormal:
        a = fields.coefficients(np.array([[v.distribution.expectation for v in fields.chaos.variables]]))[0]
        a = a[:, None] if a.ndim == 1 else np.einsum("nii->ni", a)
        squares = np.divide(squares, a**2, out=np.zeros_like(squares), where=a > 0)
    response = model.random_field.sigma**2 * (7 * squares + squares.sum(axis=1, keepdims=True)) / 8
    response = np.minimum(response, _MOST_RESPONSE * std**2 / max(captured, 1e-6))
    return np.sqrt(std**2 + (1 - captured) * response) - std


def _share(error: Array, mean: Array, std: Array, group: Group) -> float:
    """By the largest values and by the sums, since the peak at a well would hide all else."""
    columns = np.hstack([error, std, np.hypot(mean, std)])
    shares = []
    for totals in (column_maxima(columns, group), group.sum(columns.sum(axis=0))):
        errors, spreads, sizes = totals.reshape(3, -1)
        shares.append(errors / np.maximum(spreads, max(_LEAST_SPREAD * sizes.max(), 1e-300)))
    return float(np.max(shares))


def checked_flux(fields: ModelFields, solves: int | None = None) -> CheckedFlux:
    """From the surrogate, or else from so many deterministic `solves` alone. Collective."""
    group = fields.result.group
    count = _CHECKS if solves is None else whole_number("The number of solves", solves, _CHECKS, _MOST_SOLVES)
    mean, std, error, unsolved = _of_surrogate(fields) if solves is None else _of_solves(fields, count)
    left = _left_out_spread(fields, mean, std)
    share, own, of_modes = (_share(part, mean, std, group) for part in (error + left, error, left))
    sentences = [f"The flux's error is estimated at up to {100 * share:.3g}% of its standard deviation."]
    if unsolved:
        sentences.append(f"{_unsolved_text(unsolved, count)} Narrow the variables' distributions.")
    if share > _LARGE and own > _LARGE / 2:
        more = min(max(4 * count, _ADVISED_SOLVES), _MOST_SOLVES)
        sentences.append(f"Take it from {more:,} deterministic solves: --solves {more}, or solves={more}.")
    if share > _LARGE and of_modes > _LARGE / 2:
        captured = fields.expansion.variance_captured
        sentences.append(
            f"It feels the field's modes that were left out, which hold {1 - captured:.1%} of the variance. "
            f"Solve again with variance = {1 - (1 - captured) * _LARGE / (2 * of_modes):.3g} for the field."
        )
    return CheckedFlux(mean, std, error + left, " ".join(sentences), bool(unsolved) or not share <= _LARGE)
