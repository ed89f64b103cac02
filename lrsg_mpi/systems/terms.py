"""A system's matrices on one pattern, with their rows shared among the processes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group

_ENTRIES_AT_A_TIME = 4096  # they fit in the cache


class Terms:
    """One process's rows, laid out as in a KroneckerSystem. Creating it is collective.

    Attributes:
        nodes: the user's number of each row.
        rows: the local row of each entry.
        columns: the place of each entry's column in what `extended` returns.
    """

    def __init__(self, indptr: Array, indices: Array, values: Array, nodes: Array, group: Group) -> None:
        self.indptr, self.indices, self.values, self.nodes, self.group = indptr, indices, values, nodes, group
        self.size, self._offsets = len(nodes), group.offsets(len(nodes))
        self._first = int(self._offsets[group.rank])
        self.rows = np.repeat(np.arange(self.size, dtype=indices.dtype), np.diff(indptr))
        self.columns = indices - self._first
        self._foreign = np.flatnonzero((self.columns < 0) | (self.columns >= self.size))
        ghosts, places = np.unique(indices[self._foreign].astype(np.int64), return_inverse=True)
        self.columns[self._foreign] = self.size + places
        self._asked = group.exchange(np.split(ghosts, np.searchsorted(ghosts, self._offsets[1:-1])))

    @classmethod
    def of(cls, matrices: Sequence[sp.csr_matrix], mixing: Array, nodes: Array, group: Group) -> "Terms":
        """Term c is `sum_l mixing[l, c] matrices[l]`. They have sorted rows and no duplicates."""
        union = joint_pattern(matrices, int(group.offsets(len(nodes))[group.rank]))
        numbers = _numbered(union.indptr, union.indices, union.shape)
        values, first_term = np.zeros((union.nnz, mixing.shape[1])), np.zeros(union.nnz)
        for matrix, weights in zip(matrices, mixing, strict=True):
            places = slice(None) if matrix.nnz == union.nnz else numbers.multiply(_pattern(matrix)).data - 1
            for term in np.flatnonzero(weights):
                (values[:, term] if term else first_term)[places] += weights[term] * matrix.data
        values[:, 0] = first_term
        return cls(union.indptr, union.indices, values, nodes, group)

    @cached_property
    def diagonal(self) -> Array:
        """(rows, terms)"""
        return self.values[self.rows == self.columns]

    def extended(self, own: Array) -> Array:
        """A value for each row, followed by those of the others' rows that these refer to. Collective."""
        return np.concatenate([own, *self.group.exchange([own[rows - self._first] for rows in self._asked])])

    def first_node(self, holds: Array) -> int | None:
        """The lowest of the user's numbers among the rows of all processes where it holds. Collective."""
        found = -self.group.max(-float(self.nodes[holds].min()) if holds.any() else -np.inf)
        return int(found) if found < np.inf else None

    def chunks(self) -> list[slice]:
        """Runs of entries."""
        starts = range(0, max(len(self.values), 1), _ENTRIES_AT_A_TIME)
        return [slice(start, start + _ENTRIES_AT_A_TIME) for start in starts]

    def magnitudes(self, weights: Array) -> Array:
        """Of each entry, as a weighted sum over the terms."""
        return np.concatenate([np.abs(self.values[chunk]) @ weights for chunk in self.chunks()])

    def row_sums(self, entries: Array) -> Array:
        """The sum over each row of a value, or of a row of values, for each entry."""
        return np.add.reduceat(entries, self.indptr[:-1], axis=0)

    def applied(self, entries: Array, vectors: Array) -> Array:
        """The matrix with these entries, times the `extended` vectors."""
        return sp.csr_matrix((entries, self.columns, self.indptr), (self.size, len(vectors))) @ vectors

    def mirrored(self) -> tuple[Array, Array]:
        """Each entry's mirror image across the diagonal, and values from other processes. Collective.

        A positive n stands for `values[n - 1]`, and any other for row -n of those values. Row 0 is zero.
        """
        shape = (self.size, int(self._offsets[-1]))
        numbers, foreign = _numbered(self.indptr, self.indices, shape), self._foreign
        mirrors = np.zeros(len(self.indices), dtype=numbers.dtype)
        own = np.flatnonzero(self.columns < self.size)
        mirrors[own] = _looked_up(numbers, self.columns[own], self.rows[own] + self._first)
        foreign = foreign[np.argsort(self.indices[foreign], kind="stable")]
        places = np.column_stack([self.indices[foreign], self.rows[foreign] + self._first]).astype(np.int64)
        cuts = np.searchsorted(places[:, 0], self._offsets[1:-1])
        places, values = (
            np.concatenate(self.group.exchange(np.split(x, cuts))) for x in (places, self.values[foreign])
        )
        found = _looked_up(numbers, places[:, 0] - self._first, places[:, 1])
        mirrors[found[found > 0] - 1] = -1 - np.flatnonzero(found)
        return mirrors, np.pad(values, ((1, 0), (0, 0)))

    def restricted(self, kept: Array) -> "Terms":
        """Without the other rows and their columns. It takes over these values' memory. Collective."""
        first = self.group.offsets(int(kept.sum()))[self.group.rank]
        numbers = np.where(kept, first + np.cumsum(kept) - 1, -1).astype(self.indices.dtype)
        columns = self.extended(numbers.astype(np.int64)).astype(numbers.dtype)[self.columns]
        stays, count = kept[self.rows] & (columns >= 0), 0
        for chunk in self.chunks():
            part = self.values[chunk][stays[chunk]]
            self.values[count : count + len(part)] = part
            count += len(part)
        indptr = np.append(0, np.cumsum(np.bincount(self.rows[stays], minlength=self.size)[kept]))
        return Terms(indptr, columns[stays], self.values[:count], self.nodes[kept], self.group)


def joint_pattern(matrices: Sequence[sp.csr_matrix], first_row: int = 0) -> sp.csr_matrix:
    """Where any of them has an entry, and the diagonal."""
    rows = np.arange(matrices[0].shape[0] + 1)
    union = sp.csr_matrix((np.ones(len(rows) - 1, bool), first_row + rows[:-1], rows), matrices[0].shape)
    for matrix in matrices:
        if not (
            np.array_equal(matrix.indptr, union.indptr) and np.array_equal(matrix.indices, union.indices)
        ):
            union = union + _pattern(matrix)
    return union


def _pattern(matrix: sp.csr_matrix) -> sp.csr_matrix:
    return sp.csr_matrix((np.ones(matrix.nnz, dtype=bool), matrix.indices, matrix.indptr), shape=matrix.shape)


def _numbered(indptr: Array, indices: Array, shape: tuple[int, int]) -> sp.csr_matrix:
    """The pattern, with each entry's number from 1 as its value."""
    numbers = np.arange(1, len(indices) + 1, dtype=np.int32 if len(indices) < 2**31 - 1 else np.int64)
    return sp.csr_matrix((numbers, indices, indptr), shape=shape)


def _looked_up(matrix: sp.csr_matrix, rows: Array, columns: Array) -> Array:
    return np.asarray(matrix[rows, columns]).ravel() if len(rows) else np.zeros(0, dtype=matrix.dtype)
