"""Krylov acceleration of the corrections to Y."""

from collections import deque

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import NotDefinite
from lrsg_mpi.kernels import loops
from lrsg_mpi.linalg.blocks import allocate, write_product
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.solvers.projected import ProjectedProblem


class Acceleration:
    """Flexible CG where the system is symmetric, else GCR, over the last `memory` directions."""

    def __init__(self, problem: ProjectedProblem, memory: int) -> None:
        self._problem, self._operator = problem, problem.operator
        self.memory = memory
        # Each holds a direction p, its image `q = -A p`, and the two's product.
        self._directions: deque[tuple[Array, Array, float]] = deque(maxlen=memory)

    def forget(self) -> None:
        """Drop the earlier directions, as when Z or the residual has been replaced."""
        self._directions.clear()

    def step(self, d: Array, weights: Array, accuracy: float) -> None:
        """Move Y as far as is best along `d @ weights`, made conjugate to the earlier directions.

        `accuracy` is that of the coupling.
        """
        problem, rows = self._problem, self._operator.rows
        p, q = allocate(rows, problem.rank), allocate(rows, problem.test.shape[1], np.float32)
        write_product(p, d, weights)
        problem.subtract_image(LowRank(d, problem.solution.z @ weights.T), q, accuracy)
        for old_p, old_q, old_size in self._directions:
            overlap = -self._tested(old_p, old_q, q) / old_size
            _add(-overlap, old_p, p)
            _add(-overlap, old_q, q)
        size = -self._tested(p, q, q)
        if size < 0 and not self._directions:
            if accuracy:  # only an exact coupling proves it
                return self.step(d, weights, 0.0)
            raise NotDefinite
        if not size > 0:
            self.forget()
            return
        length = self._tested(p, q, problem.residual) / size
        _add(length * self._operator.rhs_norm, p, problem.solution.y[:rows])
        _add(length, q, problem.residual)
        self._directions.append((p, q, size))

    def _tested(self, p: Array, q: Array, block: Array) -> float:
        """The product of `block` with p for CG, and with `A p` for GCR."""
        test, sign = (p, 1) if self._operator.system.symmetric else (q, -1)
        return sign * self._operator.group.total(loops.block_dot(test, block, self._problem.rank))


def _add(factor: float, block: Array, to: Array) -> None:
    loops.combine(factor, block.reshape(-1), 1.0, to.reshape(-1))
