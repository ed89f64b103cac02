"""A process's rows of a sparse matrix, in the form that the kernels read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Backend, Halo
from lrsg_mpi.kernels import loops


@dataclass
class Pattern:
    """CSR positions whose columns count the process's own rows first, then the halo's ghosts."""

    indptr: Array
    indices: Array
    halo: Halo

    @classmethod
    def distribute(cls, indptr: Array, columns: Array, offsets: Array, backend: Backend) -> "Pattern":
        """From global `columns`, which the processes share at `offsets`. Collective."""
        first, end = (int(offset) for offset in offsets[backend.group.rank : backend.group.rank + 2])
        foreign = np.flatnonzero((columns < first) | (columns >= end))
        ghosts, places = np.unique(columns[foreign], return_inverse=True)
        indices = (columns - first).astype(np.uint32)
        indices[foreign] = end - first + places
        return cls(indptr.astype(np.uint32), indices, backend.halo(ghosts, offsets))

    @property
    def rows(self) -> int:
        """The number of this process's rows."""
        return len(self.indptr) - 1

    def row_of_entries(self) -> Array:
        """The local row of each entry."""
        return np.repeat(np.arange(self.rows, dtype=np.uint32), np.diff(self.indptr))

    def diagonal_entries(self) -> Array:
        """The entry on the diagonal of each local row."""
        return self._diagonal_entries

    @cached_property
    def _diagonal_entries(self) -> Array:
        return np.flatnonzero(self.indices == self.row_of_entries())


@dataclass
class SparseRows:
    """A matrix with one value in `data` for each entry of its `pattern`."""

    pattern: Pattern
    data: Array

    @classmethod
    def distribute(cls, matrix: sp.csr_matrix, offsets: Array, backend: Backend) -> "SparseRows":
        """From local rows with global columns, which the processes share at `offsets`. Collective."""
        return cls(Pattern.distribute(matrix.indptr, matrix.indices, offsets, backend), matrix.data)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """`indptr`, `indices` and `data`, as the kernels take them."""
        return self.pattern.indptr, self.pattern.indices, self.data

    def astype(self, dtype: DTypeLike) -> "SparseRows":
        """The matrix in this precision. It shares the pattern."""
        return SparseRows(self.pattern, self.data.astype(dtype, copy=False))

    def select(self, keep: Array) -> "SparseRows":
        """The matrix of the entries where `keep` holds."""
        kept = np.flatnonzero(keep)
        before = np.zeros(len(keep) + 1, dtype=np.uint32)
        np.cumsum(keep, out=before[1:])
        pattern = Pattern(before[self.pattern.indptr], self.pattern.indices[kept], self.pattern.halo)
        return SparseRows(pattern, self.data[kept])

    def multiply(self, x: Array, out: Array, *, add: bool = False) -> None:
        """`out = A x` or `out += A x`, after refreshing x's ghost rows. Collective."""
        self.pattern.halo.exchange(x)
        loops.multiply(*self.arrays, x, out, add)
