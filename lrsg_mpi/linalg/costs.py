"""What the operator's products cost, for choosing between ways to the same result.

The unit is a multiply-add of a double-precision GEMM. The weights are rates measured against it.
"""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.kernels.lanes import LANES
from lrsg_mpi.linalg.system import KroneckerSystem

_STACKED = 2.0  # a multiply-add of the stencils `K_l y`
_LINKED = 2.0  # a multiply-add of a stencil on one entry of a G_l
_TRANSPOSED = 6.0  # moving one entry of U, or of a K_l, into the lanes of the sparse route


@dataclass(frozen=True)
class Costs:
    """The sizes that decide the cost of one local row. They may differ between processes."""

    rows: int
    stencil: float  # entries in a row of the K_l
    terms: int
    filled_share: float  # of the values of the K_l
    n_xi: int
    links: int  # entries of all G_l
    supports: int  # rows of all G_l that are not empty
    rows_formed: float = 1.0  # of `y z^T`, for each row of the result: more where rows share no neighbours

    @classmethod
    def of(cls, system: KroneckerSystem, filled_share: float) -> "Costs":
        rows, stochastic = max(system.rows, 1), system.stochastic
        links = sum(matrix.nnz for matrix in stochastic)
        supports = sum(np.count_nonzero(np.diff(matrix.indptr)) for matrix in stochastic)
        stencil = len(system.indices) / rows
        return cls(rows, stencil, len(stochastic), filled_share, system.n_xi, links, supports)

    def dense(self, rank: int, width: int, itemsize: int) -> float:
        """Of a row of `A(y z^T) test` by couplings, where test has `width` columns of this `itemsize`."""
        stencils = _STACKED * self.stencil * self.terms * (rank + -rank % LANES)
        products = self.terms * min(2 * self.filled_share, 1) + self.supports / self.rows
        return stencils + products * rank * width * itemsize / 8

    def sparse(self, rank: int, width: int, itemsize: int) -> float:
        """Of the same row by way of `y z^T`."""
        stencils = self.stencil * (_LINKED * self.links + _TRANSPOSED * (self.n_xi + self.terms))
        return stencils + self.n_xi * (self.rows_formed * rank + width * itemsize / 8)

    def prefers_dense(self, rank: int, width: int, itemsize: int) -> bool:
        return self.dense(rank, width, itemsize) <= self.sparse(rank, width, itemsize)

    def product(self, rank: int, width: int, itemsize: int) -> float:
        """Of a row by the cheaper route."""
        return min(self.dense(rank, width, itemsize), self.sparse(rank, width, itemsize))
