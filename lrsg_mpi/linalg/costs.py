"""What the operator's products cost, for choosing between ways to the same result.

The unit is a multiply-add of a double-precision GEMM. The weights are rates measured against it.
"""

import math
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.kernels.lanes import pair_lanes
from lrsg_mpi.linalg.system import KroneckerSystem

_STACKED = 2.0  # a multiply-add of the stencils `K_l y`
_LINKED = 2.0  # a multiply-add of a stencil on one entry of a G_l
_TRANSPOSED = 6.0  # moving one entry of U, or of a K_l, into the lanes of the sparse route
_PLACED = 500.0  # finding an entry's row in the window, and its lane
_SKETCHED = 50.0  # an entry of a K_l in a patch's sketch
_PATCH = 12_000.0  # a row's share of choosing its patch's terms
_RISKED = 0.4  # the share of the dense route that may be spent in vain on looking for fewer terms
_FEWEST_ROWS = 2000  # that make a few patches
# A guess at the terms that a patch needs, over the root of all: fitted to modes on a grid of _FINE_SIDE.
_TERMS_PER_DIGIT, _FINE_SIDE = 0.3, 512
_PLANAR_STENCIL = 13  # entries: longer rows are taken to be those of 3D


@dataclass(frozen=True)
class Costs:
    """The sizes that decide the cost of one local row. They may differ between processes."""

    rows: int
    all_rows: int  # of all processes
    stencil: float  # entries in a row of the K_l
    terms: int
    used_terms: int  # whose G_l is not empty
    filled_share: float  # of the values of the K_l
    n_xi: int
    links: int  # entries of all G_l
    supports: int  # rows of all G_l that are not empty
    rows_formed: float = 1.0  # of `y z^T`, for each row of the result: more where rows share no neighbours

    @classmethod
    def of(cls, system: KroneckerSystem, all_rows: int, filled_share: float) -> "Costs":
        """The sizes of this process's `system`."""
        rows, stochastic = max(system.rows, 1), system.stochastic
        links = sum(matrix.nnz for matrix in stochastic)
        supports = sum(np.count_nonzero(np.diff(matrix.indptr)) for matrix in stochastic)
        stencil = len(system.indices) / rows
        terms = len(stochastic), sum(matrix.nnz > 0 for matrix in stochastic)
        return cls(rows, all_rows, stencil, *terms, filled_share, system.n_xi, links, supports)

    def dense(self, rank: int, width: int, itemsize: int) -> float:
        """Of a row of `A(y z^T) test` by couplings, where test has `width` columns of this `itemsize`."""
        stencils = _STACKED * self.stencil * self.used_terms * (rank + -rank % pair_lanes(8))
        products = self.used_terms * min(2 * self.filled_share, 1) + self.supports / self.rows
        return stencils + products * rank * width * itemsize / 8

    def narrow(self, rank: int, width: int) -> float:
        """Of the same row with the couplings before the stencils, in double precision."""
        columns = self.terms * (width + -width % pair_lanes(8))
        return columns * (self.rows_formed * rank + _LINKED * self.stencil) + _PLACED * self.stencil

    def sparse(self, rank: int, width: int, itemsize: int) -> float:
        """Of the same row by way of `y z^T`."""
        stencils = self.stencil * (_PLACED + _LINKED * self.links + _TRANSPOSED * (self.n_xi + self.terms))
        return stencils + self.n_xi * (self.rows_formed * rank + width * itemsize / 8)

    def prefers_dense(self, rank: int, width: int, itemsize: int) -> bool:
        """Whether the dense route costs no more than the sparse one."""
        return self.dense(rank, width, itemsize) <= self.sparse(rank, width, itemsize)

    def on_patches(self, rank: int, width: int, itemsize: int, accuracy: float) -> float:
        """Of the same row to this `accuracy` from a few terms on each patch, if the terms are smooth."""
        dense = self.dense(rank, width, itemsize)
        finding = _PATCH + _SKETCHED * self.stencil * self.terms
        if not accuracy > 0 or self.rows < _FEWEST_ROWS or finding > _RISKED * dense:
            return math.inf
        side = self.all_rows ** (1 / 2 if self.stencil < _PLANAR_STENCIL else 1 / 3)
        per_digit = _TERMS_PER_DIGIT * math.sqrt(self.terms) * max(_FINE_SIDE / side, 1) ** 0.7
        return finding + dense * min(1, (1 - per_digit * math.log10(accuracy)) / self.terms)

    def prefers_patches(self, rank: int, width: int, itemsize: int, accuracy: float) -> bool:
        """Whether they cost less than the dense route."""
        return self.on_patches(rank, width, itemsize, accuracy) < self.dense(rank, width, itemsize)

    def product(self, rank: int, width: int, itemsize: int) -> float:
        """Of a row by the cheaper route."""
        return min(self.dense(rank, width, itemsize), self.sparse(rank, width, itemsize))
