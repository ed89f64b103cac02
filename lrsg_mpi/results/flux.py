"""The flux `-a grad u` at the nodes: its realisations, its mean and its standard deviation.

It is a product of two random fields, with a far higher rank than u. So it is sampled, a few nodes at a time.
The part that is linear in the variables and in the columns of Z is a control variate, and counts exactly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.problems.nodal_coefficient import NodalCoefficient
from lrsg_mpi.results import statistics
from lrsg_mpi.results.parameters import germs, sobol_rows
from lrsg_mpi.results.row_blocks import blocks, for_each_block
from lrsg_mpi.results.surrogate import Surrogate
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.index_sets import find, keys_of

_MOST_POINTS, _FEWEST_POINTS = 4096, 1024  # of each of two scramblings
_FEWEST_FOR_LOGNORMAL = 2048  # of which the control takes less
_MOST_VALUES = 2**25  # nodes times points, until the points are fewest
_POINTS_PER_CONTROL = 8
_SEEN = 0.25  # of a control's variance; one that the points see less of lives in the tails, and is dropped
_ROWS_AT_A_TIME = 1024


class SampledFlux(NamedTuple):
    moments: Array  # (nodes, statistics, dim)
    rows: Array  # of parameters: the points that were sampled
    deviations: Array  # of each point's flux from the mean: the sum of the squares over the nodes


class FluxSamples:
    """The flux of u = `y @ weights.T`, at the coefficient's local nodes and at each row of the germs `xi`."""

    def __init__(self, coefficient: NodalCoefficient, y: Array, weights: Array, xi: Array) -> None:
        self._parts, self._exponent, self._dim = coefficient.flux_parts, coefficient.exponent, coefficient.dim
        self._factors = [np.array([-factor(xi) for factor in part.factors]) for part in self._parts]
        self._y, self._z, self._xi = y, weights.T.copy(), xi.T.copy()

    def within(self, rows: slice) -> Iterator[tuple[slice, Array]]:
        """Short runs of the coefficient's `rows`, each with its values (dim, run, samples)."""
        present = [
            (axis, number, slopes @ self._y)
            for number, part in enumerate(self._parts)
            for axis, whole in part.slopes.items()
            if (slopes := whole[rows]).nnz
        ]
        count, samples = len(self._parts[0].shapes[rows]), self._z.shape[1]
        for short in blocks(count, 8 * samples, 32):
            run = slice(rows.start + short.start, rows.start + min(short.stop, count))
            values = np.zeros((self._dim, run.stop - run.start, samples))
            weights: dict[int, Array] = {}
            for axis, number, slopes in present:
                if slopes[short].any():
                    if number not in weights:
                        weights[number] = self._parts[number].shapes[run] @ self._factors[number]
                    gradient = slopes[short] @ self._z
                    gradient *= weights[number]
                    values[axis] += gradient
            if self._exponent is not None:
                values *= np.exp(self._exponent[run] @ self._xi[: self._exponent.shape[1]])
            yield run, values


def _control_expansions(z: Array, chaos: Chaos) -> tuple[Chaos, Array]:
    """Orthonormal expansions of mean 0 that span the variables and the columns of z."""
    singles = np.eye(len(chaos.variables), dtype=chaos.indices.dtype)
    added = singles[find(chaos.keys, keys_of(singles)) < 0]
    larger = Chaos(chaos.variables, np.concatenate([chaos.indices, added]))
    columns = np.zeros((larger.size, z.shape[1] + len(singles)))
    columns[: len(z), : z.shape[1]] = statistics.fluctuation(z)
    columns[find(larger.keys, keys_of(singles)), z.shape[1] + np.arange(len(singles))] = 1
    sizes = np.linalg.norm(columns, axis=0)
    basis, values, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1), full_matrices=False)
    return larger, basis[:, values > 1e-10]


def _point_count(n_x: int, controls: int, is_lognormal: bool) -> int:
    affordable = max(min(_MOST_POINTS, _MOST_VALUES // n_x), _POINTS_PER_CONTROL * controls)
    return max(2 ** (affordable.bit_length() - 1), _FEWEST_FOR_LOGNORMAL if is_lognormal else _FEWEST_POINTS)


def _sampled(coefficient: NodalCoefficient, y: Array, z: Array, chaos: Chaos, rows: Array) -> SampledFlux:
    """The mean and the standard deviation from one scrambling."""
    (larger, expansions), count = _control_expansions(z, chaos), len(rows)
    controls = Surrogate(larger).project(expansions, rows)
    offsets = controls.mean(axis=0)
    controls -= offsets
    # Turned so that they are uncorrelated in the sample too. Their true variances stay 1.
    seen, turn = np.linalg.eigh(controls.T @ controls / count)
    seen, turn = seen[seen > _SEEN], turn[:, seen > _SEEN]
    regression, offsets = controls @ turn / (count * seen), offsets @ turn
    samples = FluxSamples(coefficient, y, Surrogate(chaos).project(z, rows), germs(chaos.variables, rows))
    moments = np.empty((len(coefficient.nodes), 2, coefficient.dim))
    deviations = np.zeros((len(moments) // _ROWS_AT_A_TIME + 1, count))  # a row for each block, for threads

    def work(block: slice) -> None:
        for run, values in samples.within(block):
            mean = values.mean(axis=2)
            values -= mean[..., None]
            deviations[block.start // _ROWS_AT_A_TIME] += np.einsum("drn,drn->n", values, values)
            slopes = values @ regression
            variance = np.einsum("drn,drn->dr", values, values) / count + slopes**2 @ (1 - seen)
            moments[run, 0], moments[run, 1] = (mean - slopes @ offsets).T, np.sqrt(variance.clip(0)).T

    for_each_block(len(moments), _ROWS_AT_A_TIME, work)
    return SampledFlux(moments, rows, deviations.sum(axis=0))


def flux_moments(coefficient: NodalCoefficient, y: Array, z: Array, chaos: Chaos, n_x: int) -> SampledFlux:
    """The mean, the standard deviation, and the error of their sampling."""
    count = _point_count(n_x, z.shape[1] + len(chaos.variables), coefficient.is_lognormal)
    first, second = (
        _sampled(coefficient, y, z, chaos, sobol_rows(chaos.variables, count, 0, scrambling))
        for scrambling in range(2)
    )
    errors = np.abs(first.moments - second.moments).max(axis=1, keepdims=True)
    return SampledFlux(
        np.hstack([(first.moments + second.moments) / 2, errors]),
        np.vstack([first.rows, second.rows]),
        np.concatenate([first.deviations, second.deviations]),
    )


def flux_realisations(coefficient: NodalCoefficient, u: Array, xi: Array) -> Array:
    """(the coefficient's rows, samples, dim), for a column of `u` at each row of the germs `xi`."""
    samples = FluxSamples(coefficient, u, np.eye(len(xi)), xi)
    fluxes = np.empty((len(coefficient.nodes), len(xi), coefficient.dim))
    for start in range(0, len(fluxes), _ROWS_AT_A_TIME):
        for run, values in samples.within(slice(start, start + _ROWS_AT_A_TIME)):
            fluxes[run] = np.moveaxis(values, 0, -1)
    return fluxes
