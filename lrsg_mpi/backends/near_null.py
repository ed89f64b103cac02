"""AMG for a system with several unknowns at each node, such as elasticity."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Level, NearNull
from lrsg_mpi.backends.group import Group

_DEPENDENT = 1e-12  # a combination of unit modes whose square is smaller adds nothing to the others


def orthonormal(modes: Array, group: Group) -> Array:
    """A basis of the columns' span over all processes. Collective."""
    gram = group.sum(modes.T @ modes)

    def combinations() -> list[Array]:
        scales = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
        squares, vectors = np.linalg.eigh(scales[:, None] * gram * scales)
        kept = squares > _DEPENDENT
        return [scales[:, None] * vectors[:, kept] / np.sqrt(squares[kept])]

    return modes @ group.decide(combinations)[0]


class Subset:
    """Some of the rows that the processes share, numbered without the others. Creating it is collective."""

    def __init__(self, kept: Array, group: Group) -> None:
        offsets = group.offsets(len(kept))
        self.kept, self.first, self.whole = kept, int(offsets[group.rank]), int(offsets[-1])
        # Those left out are few, so every process can know them all.
        self._gaps = np.concatenate(group.exchange([self.first + np.flatnonzero(~kept)] * group.size))

    def widened(self, numbers: Array) -> Array:
        """From global numbers in the subset to those in the whole."""
        return numbers + np.searchsorted(self._gaps - np.arange(len(self._gaps)), numbers, side="right")

    def rows_of(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        """Without the rows that are left out."""
        return matrix if self.kept.all() else matrix[self.kept]

    def columns_of(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        """Without the columns that are left out, and with the others renumbered."""
        if not len(self._gaps):
            return matrix
        before = np.searchsorted(self._gaps, matrix.indices)
        stays = np.append(self._gaps, -1)[before] != matrix.indices
        indptr = np.append(0, np.cumsum(stays))[matrix.indptr]
        shape = (matrix.shape[0], self.whole - len(self._gaps))
        return sp.csr_matrix((matrix.data[stays], (matrix.indices - before)[stays], indptr), shape=shape)


class WholeNodes:
    """A matrix in dense blocks, as aggregation needs it. Creating it is collective.

    Where only some components of a node are fixed, rows that are coupled to nothing take their places.
    """

    def __init__(self, matrix: sp.csr_matrix, near_null: NearNull, group: Group) -> None:
        self._group, self.block_size = group, near_null.block_size
        size, slots = near_null.block_size, near_null.slots
        rows = (int(slots.max(initial=-1)) // size + 1) * size
        is_real = np.zeros(rows, dtype=bool)
        is_real[slots] = True
        self._real = real = Subset(is_real, group)
        lengths = np.zeros(rows + 1, dtype=np.int64)
        lengths[slots + 1] = np.diff(matrix.indptr)
        self.shape = shape = (rows, real.whole)
        padded = sp.csr_matrix((matrix.data, real.widened(matrix.indices), np.cumsum(lengths)), shape=shape)
        if len(gaps := np.flatnonzero(~is_real)):
            diagonal = np.abs(padded.diagonal(real.first)).reshape(-1, size).max(axis=1)
            padded = padded + sp.csr_matrix((diagonal[gaps // size], (gaps, real.first + gaps)), shape=shape)
        self.blocks = padded.tobsr((size, size))
        self.blocks.sort_indices()
        modes = orthonormal(near_null.modes, group)
        self.modes = np.zeros((rows, modes.shape[1]))
        self.modes[slots] = modes

    def unpadded(self, levels: Sequence[Level], matrix: sp.csr_matrix) -> list[Level]:
        """The levels of `matrix`, from those of its blocks. Collective.

        An aggregate with fewer rows than there are modes has coarse unknowns that stand for nothing. They
        are left out too.
        """
        fine, found = self._real, [Level(matrix)]
        for level, coarser in pairwise(levels):
            restrictor = fine.columns_of(level.restrictor)
            coarse = Subset(np.ravel(abs(restrictor).sum(axis=1)) > 0, self._group)
            found[-1].prolongator = coarse.columns_of(fine.rows_of(level.prolongator))
            found[-1].restrictor = coarse.rows_of(restrictor)
            found.append(Level(coarse.columns_of(coarse.rows_of(coarser.matrix))))
            fine = coarse
        return found

    def around(self, solve: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """From a solver with the blocks to one with the matrix as it was given."""

        def solve_real_rows(column: Array) -> Array:
            padded = np.zeros(len(self._real.kept))
            padded[self._real.kept] = column
            return solve(padded)[self._real.kept]

        return solve_real_rows
