"""The fine problem for a fixed stochastic basis: `sum_l K_l Y (Z^T G_l^T Z) = F Z`."""

import math
from collections import deque

import numpy as np
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels import loops
from lrsg_mpi.linalg.bases import random_complement
from lrsg_mpi.linalg.blocks import add_product, allocate, pieces
from lrsg_mpi.linalg.krylov import NotDefinite
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.row_sample import RowSample
from lrsg_mpi.solvers.correction import Corrector

SKETCH = 12  # columns at least; a few more fill the last vector register
_SAMPLED_ROWS = 4096


class ProjectedProblem:
    """Keeps `R [Z, Omega] / ||F||` up to date, in single precision, as corrections are added to Y.

    Omega is a few random columns outside Z. They show what no Y can remove, which `R Z` hides.
    """

    def __init__(self, mean: MeanProblem, corrector: Corrector, solution: LowRank, memory: int) -> None:
        self._mean, self._corrector, self._operator = mean, corrector, mean.operator
        self.solution = solution
        operator, z = mean.operator, solution.z
        factor = mean.stochastic_factor

        def prepare() -> list[Array]:
            omega = random_complement(z, SKETCH + -(solution.rank + SKETCH) % 8, seed=solution.rank + 2**20)
            omega *= math.sqrt((len(z) - solution.rank) / max(omega.shape[1], 1))
            return [np.hstack([z, omega]), np.linalg.pinv((factor @ z).T @ z)]

        self._test, self._stochastic_inverse = operator.group.decide(prepare)
        self._couplings = operator.couplings(z, self._test)
        self._residual = allocate(operator.rows, self._test.shape[1], np.float32)
        self._directions: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
        self.inside = self.outside = (
            math.inf
        )  # norms of the residual within Z's span, and (estimated) without

    @property
    def estimate(self) -> float:
        return math.hypot(self.inside, self.outside)

    def recompute(self, dtype: DTypeLike | None) -> None:
        """Compute the residual from Y, with dense products in `dtype`; None says that Y is zero."""
        operator = self._operator
        rhs_z = operator.rhs.z.T @ self._test / operator.rhs_norm
        if dtype is None:
            for piece in pieces(operator.rows, self._residual.strides[0]):
                self._residual[piece] = np.dot(operator.rhs.y[piece], rhs_z)
        else:
            for piece, rows in operator.coupled(self.solution.y, self._couplings / operator.rhs_norm, dtype):
                self._residual[piece] = np.dot(operator.rhs.y[piece], rhs_z) - rows
        self._directions.clear()
        self._measure()

    def _measure(self) -> None:
        rank, group = self.solution.rank, self._operator.group
        squares = np.empty(self._operator.rows)
        outside = loops.row_squares(self._residual, rank, squares)
        self.inside, self.outside = map(math.sqrt, group.sum(np.array([squares.sum(), outside])))
        self._sample = RowSample.draw(squares, max(max(_SAMPLED_ROWS, 32 * rank) // group.size, 256))

    def step(self, error: float, enough: tuple[float, float], *, accelerate: bool, careful: bool) -> None:
        """Add one preconditioned correction, which solves the mean problem to within `error`.

        If that brings `inside` and `outside` under `enough`, only `recompute` may follow.
        """
        operator, rank = self._operator, self.solution.rank
        sample = self._sample.of(self._residual)
        gram = operator.group.sum(sample[:, :rank].T @ sample[:, :rank])
        d, directions = self._corrector.correct(self._residual, gram, error, careful=careful)
        weights = operator.group.broadcast(directions.T @ self._stochastic_inverse / self._mean.scale)
        couplings = weights @ self._couplings
        if accelerate:
            self._accelerated_step(d, weights, couplings)
            return self._measure()
        add_product(self.solution.y[: operator.rows], d, weights * operator.rhs_norm)
        if error < enough[0]:
            # The last coupling is the dearest, and would only confirm what the exact residual shows next.
            images = operator.coupled_rows(self._sample.rows, d, couplings)
            squares = np.square(sample - self._sample.scales[:, None] * images).sum(axis=0)
            inside, outside = np.sqrt(
                operator.group.sum(np.array([squares[:rank].sum(), squares[rank:].sum()]))
            )
            if inside <= enough[0] and outside <= enough[1]:
                self.inside, self.outside = float(inside), float(outside)
                return None
        operator.add_coupled(self._residual, d, -couplings)
        return self._measure()

    def _accelerated_step(self, d: Array, weights: Array, couplings: Array) -> None:
        """Flexible CG where the system is symmetric, else GCR over the last few directions."""
        operator, rank, symmetric = self._operator, self.solution.rank, self._operator.system.symmetric
        p, q = allocate(operator.rows, rank), allocate(operator.rows, self._test.shape[1], np.float32)
        add_product(p, d, weights)
        operator.add_coupled(q, d, couplings)

        def pair(p: Array, q: Array, image: Array) -> float:
            test, total = p if symmetric else q[:, :rank], 0.0
            for piece in pieces(operator.rows, 8 * rank):
                total += float(np.einsum("ij,ij->", test[piece], image[piece, :rank]))
            return operator.group.total(total)

        for old_p, old_q, old_size in self._directions:
            overlap = pair(old_p, old_q, q) / old_size
            loops.combine(-overlap, old_p.reshape(-1), 1.0, p.reshape(-1))
            loops.combine(-overlap, old_q.reshape(-1), 1.0, q.reshape(-1))
        size = pair(p, q, q)
        if size < 0 and not self._directions:
            raise NotDefinite
        if not size > 0:
            self._directions.clear()
            return
        length = pair(p, q, self._residual) / size
        loops.combine(
            length * operator.rhs_norm, p.reshape(-1), 1.0, self.solution.y[: operator.rows].reshape(-1)
        )
        loops.combine(-length, q.reshape(-1), 1.0, self._residual.reshape(-1))
        self._directions.append((p, q, size))
