"""The fine problem for a fixed stochastic basis: `sum_l K_l Y (Z^T G_l^T Z) = F Z`."""

import math

import numpy as np
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels import loops
from lrsg_mpi.linalg.bases import random_complement
from lrsg_mpi.linalg.blocks import allocate, write_product
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.row_sample import RowSample

SKETCH = 12  # columns of Omega at least: more estimate better, and widen every coupling
SINGLE = 3e-7  # a single-precision residual is good to this share of its largest value
_SINGLE_RANGE = 1e10  # a right-hand side further from 1 could leave the range of single precision
_RESOLUTION = 0.03  # the error of a residual that is computed anew, as a share of the least that matters
_SAMPLED_ROWS = 4096  # at least: they give a norm to a few per cent


def precision_for(operator: KroneckerOperator, residual: float) -> DTypeLike:
    """The precision of the dense products that resolves this relative residual to a tenth."""
    in_range = 1 / _SINGLE_RANGE < operator.rhs_norm < _SINGLE_RANGE
    return np.float32 if in_range and 0.1 * residual >= SINGLE else np.float64


class ProjectedProblem:
    """Keeps `residual = R [Z, Omega] / ||F||` in single precision, for the R of `solution`.

    Omega is a few random columns outside Z. They show what no Y can remove, which `R Z` hides. `inside` is
    the norm of R within Z's span, and `outside` is an estimate of the rest; both are relative to F.
    """

    def __init__(self, operator: KroneckerOperator, start: LowRank, smallest: float) -> None:
        """`start` has orthonormal z and a stored y, which will change. `smallest` is as in `recompute`."""
        self.operator, self.solution = operator, start
        self.test = self._with_sketch(start.z)
        self.residual = allocate(operator.rows, self.test.shape[1], np.float32)
        self.recompute(smallest)

    @property
    def rank(self) -> int:
        """The columns of Z."""
        return self.solution.rank

    @property
    def estimate(self) -> float:
        """An estimate of the whole relative residual."""
        return math.hypot(self.inside, self.outside)

    def _with_sketch(self, z: Array) -> Array:
        def draw() -> list[Array]:
            n_xi, rank = z.shape
            count = SKETCH + -(rank + SKETCH) % 8  # a few more fill the last vector register
            omega = random_complement(z, count, seed=rank + 2**20)
            return [omega * math.sqrt((n_xi - rank) / max(omega.shape[1], 1))]

        return np.hstack([z, *self.operator.group.decide(draw)])

    def recompute(self, smallest: float) -> None:
        """Compute the residual from Y, well enough to resolve a relative residual as small as `smallest`."""
        self._fill(self.residual, self.test, smallest)
        self.measure()
        self.peak = self.inside  # the largest since, which sets the rounding error of the updates

    def extend(self, more: Array, smallest: float) -> None:
        """Add orthonormal columns to Z, and zero ones to Y. Only their residual needs computing."""
        rank, z = self.rank, np.hstack([self.solution.z, more])
        self.test = self._with_sketch(z)
        old, self.residual = self.residual, allocate(self.operator.rows, self.test.shape[1], np.float32)
        self.residual[:, :rank] = old[:, :rank]
        del old
        self._fill(self.residual[:, rank:], self.test[:, rank:], smallest)
        self.solution = self.operator.stored(LowRank(self.solution.y, z))
        self.measure()

    def _fill(self, out: Array, test: Array, smallest: float) -> None:
        operator, test = self.operator, test / self.operator.rhs_norm
        rhs_z = operator.rhs.z.T @ test
        if not operator.group.any(self.solution.y[: operator.rows].any()):
            write_product(out, operator.rhs.y, rhs_z)
            return
        test = test.astype(precision_for(operator, smallest))
        for rows, image in operator.rough_image_times(self.solution, test, _RESOLUTION * smallest):
            out[rows] = np.dot(operator.rhs.y[rows], rhs_z) - image

    def subtract_image(self, x: LowRank, out: Array, accuracy: float) -> None:
        """`out -= A(x) [Z, Omega]`, to this share of its size: the coupling."""
        for rows, image in self.operator.rough_image_times(x, self.test.astype(np.float32), accuracy):
            out[rows] -= image

    def measure(self) -> None:
        """Bring the norms up to date with the residual."""
        self._squares = np.empty((2, self.operator.rows))
        loops.row_squares(self.residual, self.rank, self._squares)
        self.inside, self.outside = map(math.sqrt, self.operator.group.sum(self._squares.sum(axis=1)))

    def sample(self, count: int, *, outside: bool = False) -> RowSample:
        """About `count` rows of all processes, likelier where the residual inside, or outside, is large."""
        share = max(count, _SAMPLED_ROWS) // self.operator.group.size
        return RowSample.draw(self._squares[int(outside)], max(share, 256))

    def predict(self, x: LowRank, sample: RowSample) -> tuple[float, float]:
        """What `inside` and `outside` would be with `||F|| x` added to the solution, from a sample."""
        rows = sample.of(self.residual)
        for piece, image in self.operator.sampled(sample).image_times(x, self.test.astype(np.float32)):
            rows[piece] -= image
        squares = np.square(rows).sum(axis=0, dtype=np.float64)
        parts = np.array([squares[: self.rank].sum(), squares[self.rank :].sum()])
        inside, outside = map(math.sqrt, self.operator.group.sum(parts))
        return inside, outside
