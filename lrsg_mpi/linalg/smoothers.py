"""Smoothers of the block V-cycle. Each works on one process's rows and on all columns at once."""

from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels import loops
from lrsg_mpi.linalg.sparse import SparseRows


class Smoother(Protocol):
    """The two steps of a level. b, x and the work block have one shape, with room for ghost rows."""

    def start(self, b: Array, x: Array, excess: Array) -> None:
        """Smooth from x = 0, and set `excess = A x - b`."""

    def finish(self, b: Array, x: Array, work: Array) -> None:
        """Smooth again after the coarse correction."""


class GaussSeidel:
    """Forward before the coarse correction and backward after it, so that the cycle is symmetric."""

    def __init__(self, matrix: SparseRows, dtype: DTypeLike) -> None:
        pattern, rows = matrix.pattern, matrix.pattern.rows
        row = pattern.row_of_entries()
        on_diagonal = np.flatnonzero(pattern.indices == row)
        foreign = np.flatnonzero(pattern.indices >= rows)
        diagonal = np.zeros(rows)
        diagonal[row[on_diagonal]] = matrix.data[on_diagonal]
        # Other processes' rows are one sweep old. Where they weigh much, damping keeps it convergent.
        lagged = np.bincount(row[foreign], np.abs(matrix.data[foreign]), rows)
        pivot = np.maximum(diagonal, 0.6 * (diagonal + lagged))
        pivot[pivot == 0] = 1
        rest = SparseRows(pattern, matrix.data.astype(dtype))
        rest.data[on_diagonal] = (diagonal - pivot)[row[on_diagonal]]
        self._scale = (1 / pivot).astype(dtype)
        self._all = SparseRows(pattern, rest.data * -self._scale[row])
        lower = pattern.indices < row
        self._lower = self._all.select(lower)
        self._upper = rest.select(~lower & (rest.data != 0))

    def start(self, b: Array, x: Array, excess: Array) -> None:
        """Sweep forward from x = 0, and set `excess = A x - b`."""
        loops.sweep(*self._lower.arrays, self._scale, b, x, False)
        self._upper.multiply(x, excess)

    def finish(self, b: Array, x: Array, work: Array) -> None:
        """Sweep backward, from the neighbours' corrected x."""
        self._all.pattern.halo.exchange(x)
        loops.sweep(*self._all.arrays, self._scale, b, x, True)


class IncompleteLU:
    """ILU(0) of the process's diagonal block: it follows the wind and stretched cells in any direction."""

    def __init__(self, matrix: SparseRows, dtype: DTypeLike) -> None:
        rows = matrix.pattern.rows
        factors = matrix.select(matrix.pattern.indices < rows)
        row, column = factors.pattern.row_of_entries(), factors.pattern.indices
        diagonal = np.flatnonzero(column == row)
        indptr, indices = (part.astype(np.int64) for part in factors.arrays[:2])
        loops.factor_ilu(indptr, indices, factors.data, diagonal, np.full(rows, -1))
        self._scale = (1 / factors.data[diagonal]).astype(dtype)
        self._ones = np.ones(rows, dtype=dtype)
        negated = SparseRows(factors.pattern, -factors.data.astype(dtype))
        self._lower = negated.select(column < row)
        self._upper = SparseRows(factors.pattern, negated.data * self._scale[row]).select(column > row)
        self._matrix = matrix.astype(dtype)

    def _solve(self, b: Array, x: Array) -> None:
        loops.sweep(*self._lower.arrays, self._ones, b, x, False)
        loops.sweep(*self._upper.arrays, self._scale, x, x, True)

    def _excess(self, b: Array, x: Array, out: Array) -> None:
        self._matrix.pattern.halo.exchange(x)
        loops.excess(*self._matrix.arrays, x, b, out)

    def start(self, b: Array, x: Array, excess: Array) -> None:
        """Set `x = (LU)^-1 b` and `excess = A x - b`."""
        self._solve(b, x)
        self._excess(b, x, excess)

    def finish(self, b: Array, x: Array, work: Array) -> None:
        """Add `(LU)^-1 (b - A x)` to x."""
        rows = len(self._ones)
        self._excess(b, x, work)
        self._solve(work, work)
        loops.combine(-1.0, work[:rows].reshape(-1), 1.0, x[:rows].reshape(-1))
