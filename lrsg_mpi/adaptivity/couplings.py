"""The stochastic side of a problem between two index sets, applied to small dense blocks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.stochastic.chaos import Chaos


@dataclass(frozen=True)
class Couplings:
    """Most rows of most G_l are empty, so each is kept as its other rows."""

    size: int
    supports: Sequence[Array]
    matrices: Sequence[sp.csr_matrix]
    loads: Array  # the chaos coefficients of the loads' factors

    @classmethod
    def between(cls, problem: Discretisation, test: Chaos | None, trial: Chaos | None) -> "Couplings":
        if test is None:
            assert problem.given is not None
            matrices, loads = problem.given.stochastic, problem.given.rhs_z
        else:
            matrices = [test.galerkin(factor, trial) for factor in problem.factors]
            loads = test.coefficients(problem.loads.factors)
        supports = [np.flatnonzero(np.diff(matrix.indptr)) for matrix in matrices]
        return cls(len(loads), supports, [m[rows] for m, rows in zip(matrices, supports, strict=True)], loads)

    def apply(self, x: Array, spatial: Array) -> Array:
        """`sum_l G_l x spatial[l]^T`."""
        out = np.zeros((self.size, spatial.shape[1]))
        for support, matrix, small in zip(self.supports, self.matrices, spatial, strict=True):
            if len(support):
                out[support] += (matrix @ x) @ small.T
        return out

    def sandwiched(self, z: Array, omega: Array) -> Array:
        """`(G_l z)^T omega` for each l."""
        pairs = zip(self.supports, self.matrices, strict=True)
        return np.array([z.T @ (matrix.T @ omega[support]) for support, matrix in pairs])
