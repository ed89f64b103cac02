"""The linear system that solvers see."""

from collections.abc import Sequence
from dataclasses import dataclass

import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Coarsening, NearNull
from lrsg_mpi.linalg.term_values import TermValues


@dataclass
class KroneckerSystem:
    """One process's rows of `sum_l K_l U G_l^T = rhs_y rhs_z^T`.

    Rows are numbered process by process, in rank order; a process may have none. Neighbours should be
    close in that numbering, since the kernels rely on the cache. All K_l share one CSR pattern, which
    includes the diagonal.
    """

    indptr: Array
    indices: Array  # global column numbers, ascending in each row
    values: TermValues
    stochastic: Sequence[sp.csr_matrix]  # the G_l, the same on every process
    rhs_y: Array  # (local rows, q)
    rhs_z: Array  # (n_xi, q), the same on every process
    symmetric: bool
    elliptic: bool = True  # the symmetric part is meant to be positive definite
    near_null: NearNull | None = None  # None where it is the constant
    coarsening: Coarsening | None = None  # from second-order cells to first order

    @property
    def rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def n_xi(self) -> int:
        return len(self.rhs_z)

    def matrix(self, weights: Array, columns: int) -> sp.csr_matrix:
        """The local rows of `sum_l weights[l] K_l`."""
        data = self.values.combination(weights)
        return sp.csr_matrix((data, self.indices, self.indptr), shape=(self.rows, columns))
