"""A solution's statistics, deviations from them, and their size in the measure of the accuracy."""

from dataclasses import dataclass, replace

import numpy as np

from lrsg_mpi.adaptivity.gauges import Floors, linear_outputs
from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.bases import triangular_factor
from lrsg_mpi.linalg.blocks import pieces
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.progress import pulse
from lrsg_mpi.results.outputs import linear_coefficients
from lrsg_mpi.results.statistics import moments
from lrsg_mpi.stochastic.chaos import Chaos

MEAN, STD, SQUARE = range(3)


@dataclass
class Deviation:
    """Changes of the mean and of the standard deviation, and the mean square of those of realisations.

    There is a row for each local node, and one for each of the linear outputs.
    """

    nodal: Array
    outputs: Array

    def __add__(self, other: "Deviation") -> "Deviation":
        return Deviation(self.nodal + other.nodal, self.outputs + other.outputs)

    def beyond(self, other: "Deviation", factor: float) -> "Deviation":
        """`factor` times the size of what this adds to the other."""
        return Deviation(
            factor * np.abs(self.nodal - other.nodal), factor * np.abs(self.outputs - other.outputs)
        )

    def size(self) -> "Deviation":
        return Deviation(np.abs(self.nodal), np.abs(self.outputs))


@dataclass(frozen=True)
class Change:
    """What the statistics need of a change `v c^T` to `y z^T`. Its size does not grow with the basis."""

    mean: Array  # c's first row
    overlap: Array  # `z^T c`, without the constant
    root: Array  # of `c^T c`, likewise
    data: Array  # the root for the Dirichlet data's coefficients in the polynomials that z lacks
    outputs: Array  # the changes of the outputs' coefficients, a column each

    @classmethod
    def of(cls, z: Array, c: Array, data: Array, outputs: Array) -> "Change":
        roots = (triangular_factor(part) if part.size else part[:0] for part in (c[1:], data[len(z) :]))
        added = np.linalg.norm(outputs[len(z) :], axis=0)
        return cls(
            c[0], z[1:].T @ c[1 : len(z)], next(roots), next(roots), np.vstack([outputs[: len(z)], added])
        )


class Statistics:
    """Of a solution with its Dirichlet data. Creating them and `relative` are collective."""

    def __init__(
        self, problem: Discretisation, operator: KroneckerOperator, chaos: Chaos | None, solution: LowRank
    ) -> None:
        self._group, self._y, self._data = (
            operator.group,
            solution.y[: problem.rows, : solution.rank],
            problem.boundary_values(chaos),
        )
        self.solution = solution
        free, fixed = moments(self._y, solution.z), moments(self._data.y, self._data.z)
        self.mean, self.std = np.append(free[0], fixed[0]), np.sqrt(np.append(free[1], fixed[1]))
        self.outputs = linear_outputs(problem, self.mean, self._group)
        floors = Floors.of(problem, operator, self.outputs, self.mean, self.std)
        z, columns = np.hstack([solution.z, self._data.z]), []
        for output in self.outputs.values():
            free_weights, fixed_weights = np.split(output.weights.columns, [problem.rows])
            projections = self._group.sum(
                np.hstack([free_weights.T @ self._y, fixed_weights.T @ self._data.y])
            )
            columns.append(linear_coefficients(output, projections, z, chaos))
        self.coefficients = self._group.broadcast(np.column_stack([z[:, :0], *columns]))
        self.output_stds = np.linalg.norm(self.coefficients[1:], axis=0)
        self.floors = replace(
            floors, stds=np.append(self._group.max(self.std.max(initial=0)), self.output_stds)
        )
        self._laws = [variable.distribution for variable in problem.variables]

    def column_lengths(self) -> Array:
        return np.sqrt(self._group.sum(np.einsum("ij,ij->j", self._y, self._y)))

    def mean_weights(self) -> Array:
        """(rows, outputs): the weights of each output, at the expectation of its factors."""
        weights = [output.weights for output in self.outputs.values()]
        columns = [
            w.columns[: len(self._y)] @ [f.expectation(self._laws) for f in w.factors] for w in weights
        ]
        return np.column_stack([self._y[:, :0], *columns])

    def shifted(self, shift: Array) -> Deviation:
        """The size of the deviation in which the mean of the rows moves by `shift`."""
        found = self.none()
        found.nodal[: len(shift), MEAN] = shift
        found.outputs[:, MEAN] = self._group.sum(shift @ self.mean_weights())
        for errors in (found.nodal, found.outputs):
            errors[:, SQUARE] = np.square(errors[:, MEAN])
        return found.size()

    def none(self) -> Deviation:
        return Deviation(np.zeros((len(self.mean), 3)), np.zeros((len(self.outputs), 3)))

    def deviation(self, v: Array, change: Change) -> Deviation:
        """Variances are never subtracted, so a tiny change keeps its digits."""
        found, rows = self.none(), len(self._y)
        growth, size = np.empty(len(self.mean)), np.abs(change.root).max(initial=0) or 1.0
        root = (change.root.T / size).astype(np.float32)  # enough for a sum of squares
        for piece in pieces(rows, 8 * (self._y.shape[1] + v.shape[1])):
            part = v[piece].astype(np.float32) @ root
            fluctuation = size**2 * np.einsum("ij,ij->i", part, part).astype(np.float64)
            growth[piece] = fluctuation + 2 * np.einsum("ij,ij->i", self._y[piece] @ change.overlap, v[piece])
            found.nodal[piece, MEAN] = v[piece] @ change.mean
            found.nodal[piece, SQUARE] = fluctuation + np.square(found.nodal[piece, MEAN])
            pulse(piece.stop / rows)
        growth[rows:] = found.nodal[rows:, SQUARE] = np.square(self._data.y @ change.data.T).sum(axis=1)
        found.nodal[:, STD] = std_change(self.std, growth)

        squares = np.square(change.outputs[1:]).sum(axis=0)
        growth = squares + 2 * (change.outputs[1:-1] * self.coefficients[1:]).sum(axis=0)
        found.outputs[:, MEAN], found.outputs[:, STD] = (
            change.outputs[0],
            std_change(self.output_stds, growth),
        )
        found.outputs[:, SQUARE] = squares + np.square(change.outputs[0])
        return found

    def scales(self, correction: Deviation) -> Array:
        """What the field's errors are relative to, then each output's, once a signed correction is made."""
        field = self._group.max((self.std + correction.nodal[:, STD]).max(initial=0))
        return self.floors.scales(np.append(field, self.output_stds + correction.outputs[:, STD]))

    def relative(self, errors: Deviation, scales: Array) -> Array:
        """The field's error, then each output's. They are the same on all processes."""
        field = self._group.max(errors.nodal[:, :SQUARE].max(initial=0))
        return self._group.broadcast(np.append(field, errors.outputs[:, :SQUARE].max(axis=1)) / scales)

    def distance(self, other: "Statistics") -> Deviation:
        """To a truncation of this solution, which loses its own share of the variance."""

        def misses(means: Array, stds: Array, other_stds: Array) -> Array:
            lost = np.square(means) + np.abs(np.square(stds) - np.square(other_stds))
            return np.column_stack([np.abs(means), np.abs(stds - other_stds), lost])

        outputs = misses(self.coefficients[0] - other.coefficients[0], self.output_stds, other.output_stds)
        outputs[:, SQUARE] = np.square(self.coefficients - other.coefficients).sum(axis=0)
        return Deviation(misses(self.mean - other.mean, self.std, other.std), outputs)


def std_change(std: Array, growth: Array) -> Array:
    """When the variance grows by this much."""
    growth = np.maximum(growth, -np.square(std))
    return growth / np.maximum(std + np.sqrt(np.square(std) + growth), 1e-300)
