"""The fine problem for a fixed stochastic basis: `sum_l K_l Y (Z^T G_l^T Z) = F Z`."""

import math
from collections import deque

import numpy as np
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg import kernels
from lrsg_mpi.linalg.bases import random_complement
from lrsg_mpi.linalg.blocks import add_product, allocate, gram, pieces
from lrsg_mpi.linalg.krylov import NotDefinite
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.solvers.correction import Corrector

SKETCH = 16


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
            omega = random_complement(z, SKETCH, seed=-solution.rank % 2**31)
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
            couplings = (self._couplings.reshape(-1, rhs_z.shape[1]) / operator.rhs_norm).astype(dtype)
            for piece, products in operator.stacked(self.solution.y, dtype):
                self._residual[piece] = np.dot(operator.rhs.y[piece], rhs_z) - products @ couplings
        self._directions.clear()
        self._measure()

    def _measure(self) -> None:
        rank = self.solution.rank
        products = self._operator.group.sum(gram(self._residual))
        self._gram = products[:rank, :rank]
        squares = products.diagonal()
        self.inside, self.outside = math.sqrt(math.fsum(squares[:rank])), math.sqrt(math.fsum(squares[rank:]))

    def step(self, error: float, *, accelerate: bool, careful: bool) -> None:
        """Add one preconditioned correction, which solves the mean problem to within `error`."""
        operator = self._operator
        d, directions = self._corrector.correct(self._residual, self._gram, error, careful=careful)
        weights = directions.T @ self._stochastic_inverse / self._mean.scale
        # Y takes the same bits on all processes only if these do.
        weights = operator.group.broadcast(weights)
        couplings = weights @ self._couplings
        if accelerate:
            self._accelerated_step(d, weights, couplings)
        else:
            operator.add_coupled(self._residual, d, -couplings)
            add_product(self.solution.y[: operator.rows], d, weights * operator.rhs_norm)
        self._measure()

    def _accelerated_step(self, d: Array, weights: Array, couplings: Array) -> None:
        """Flexible CG where the system is symmetric, else GCR over the last few directions."""
        operator, rank, symmetric = self._operator, self.solution.rank, self._operator.system.symmetric
        p, q = allocate(operator.rows, rank), allocate(*self._residual.shape, np.float32)
        add_product(p, d, weights)
        operator.add_coupled(q, d, couplings)

        def pair(p: Array, q: Array, image: Array) -> float:
            test, total = p if symmetric else q[:, :rank], 0.0
            for piece in pieces(operator.rows, 8 * rank):
                total += float(np.einsum("ij,ij->", test[piece], image[piece, :rank]))
            return operator.group.total(total)

        for old_p, old_q, old_size in self._directions:
            overlap = pair(old_p, old_q, q) / old_size
            kernels.combine(-overlap, old_p.reshape(-1), 1.0, p.reshape(-1))
            kernels.combine(-overlap, old_q.reshape(-1), 1.0, q.reshape(-1))
        size = pair(p, q, q)
        if size < 0 and not self._directions:
            raise NotDefinite
        if not size > 0:
            self._directions.clear()
            return
        length = pair(p, q, self._residual) / size
        kernels.combine(
            length * operator.rhs_norm, p.reshape(-1), 1.0, self.solution.y[: operator.rows].reshape(-1)
        )
        kernels.combine(-length, q.reshape(-1), 1.0, self._residual.reshape(-1))
        self._directions.append((p, q, size))
