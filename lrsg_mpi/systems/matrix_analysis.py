"""What a whole bare system's entries tell: its Dirichlet rows, its symmetry, and whether it is singular."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError

_ASYMMETRY = 1e-11  # relative; assembly leaves less than this
_ENTRIES_AT_A_TIME = 4096


@dataclass(frozen=True)
class Terms:
    """Square matrices on one pattern, laid out as in a KroneckerSystem."""

    indptr: Array
    indices: Array
    values: Array

    @classmethod
    def of(cls, matrices: Sequence[sp.csr_matrix]) -> "Terms":
        """From matrices with sorted rows and no duplicates. The pattern includes the diagonal."""
        union = sp.identity(matrices[0].shape[0], dtype=bool, format="csr")
        for matrix in matrices:
            if not _same_pattern(matrix, union):
                union = union + _pattern(matrix)
        terms = cls(union.indptr, union.indices, np.empty((union.nnz, len(matrices))))
        columns = [matrix.data for matrix in matrices]
        for term, matrix in enumerate(matrices):
            if matrix.nnz < union.nnz:
                columns[term] = np.zeros(union.nnz)
                columns[term][terms.entry_numbers.multiply(_pattern(matrix)).data - 1] = matrix.data
        for chunk in terms.chunks():
            terms.values[chunk] = np.array([column[chunk] for column in columns]).T
        return terms

    @property
    def size(self) -> int:
        return len(self.indptr) - 1

    @cached_property
    def entry_numbers(self) -> sp.csr_matrix:
        """Rows of `values`, counted from 1, as a matrix: slicing it selects entries of every term."""
        numbers = np.arange(1, len(self.indices) + 1)
        return sp.csr_matrix((numbers, self.indices, self.indptr), shape=(self.size, self.size))

    @cached_property
    def rows(self) -> Array:
        return np.repeat(np.arange(self.size), np.diff(self.indptr))

    @cached_property
    def diagonal(self) -> Array:
        return self.values[self.rows == self.indices]

    def chunks(self) -> list[slice]:
        """Runs of entries that fit in the cache."""
        return [
            slice(start, start + _ENTRIES_AT_A_TIME)
            for start in range(0, len(self.values), _ENTRIES_AT_A_TIME)
        ]

    def magnitudes(self, weights: Array) -> Array:
        """Of each entry, as a weighted sum over the terms."""
        return np.concatenate([np.abs(self.values[chunk]) @ weights for chunk in self.chunks()])

    def uncoupled_rows(self) -> Array:
        """Whether, in each row, all terms' entries off the diagonal vanish beside term 0's on it."""
        magnitudes = self.magnitudes(np.ones(self.values.shape[1]))
        coupling = self.row_sums(np.where(self.rows == self.indices, 0, magnitudes))
        return coupling < 1e-16 * np.abs(self.diagonal[:, 0])

    def row_sums(self, entries: Array) -> Array:
        return np.add.reduceat(entries, self.indptr[:-1], axis=0)

    def mirrored(self) -> Array:
        """The number, from 1, of each entry's mirror image across the diagonal; 0 where there is none."""
        return np.asarray(self.entry_numbers[self.indices, self.rows]).ravel()

    def restricted(self, kept: Array) -> "Terms":
        numbers = self.entry_numbers[kept][:, kept].sorted_indices()
        return Terms(numbers.indptr, numbers.indices, self.values[numbers.data - 1])


def _pattern(matrix: sp.csr_matrix) -> sp.csr_matrix:
    return sp.csr_matrix((np.ones(matrix.nnz, dtype=bool), matrix.indices, matrix.indptr), shape=matrix.shape)


def _same_pattern(first: sp.csr_matrix, second: sp.csr_matrix) -> bool:
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)


def dirichlet_rows(terms: Terms, first_g: sp.csr_matrix, f: Array, g: Array) -> tuple[Array, Array]:
    """The rows that only say `U[i] = value e_0^T`, and those values.

    Finite element codes leave them as identity rows, or behind a huge diagonal. Taking them out restores
    symmetry, and keeps them from loosening the relative residual.
    """
    diagonal, alone = terms.diagonal, terms.uncoupled_rows()
    fixed = alone & ~f.any(axis=1)
    values = np.zeros(terms.size)
    column = first_g[:, 0].toarray().ravel()
    if column[0] and not column[1:].any():
        certain = alone & ~f[:, g[1:].any(axis=0)].any(axis=1)
        certain &= np.all(np.abs(diagonal[:, 1:]) <= 1e-16 * np.abs(diagonal[:, :1]), axis=1)
        values[certain] = f[certain] @ g[0] / (column[0] * diagonal[certain, 0])
        fixed |= certain
    if fixed.all():  # a diagonal system, which the solver can take as it is
        fixed[:] = False
    return np.flatnonzero(fixed), values[fixed]


def refuse_repeated_dirichlet_rows(terms: Terms, nodes: Array, name: str) -> None:
    """For variables on [-1, 1]: the same identity row in K_0 and K_l reads `(1 + y_l) u = f`."""
    repeated = terms.uncoupled_rows() & np.any(terms.diagonal[:, 1:] == terms.diagonal[:, :1], axis=1)
    if repeated.any():
        raise InputError(
            f"Row {nodes[np.argmax(repeated)] + 1} (counting from 1) is the same Dirichlet row in {name} "
            "and in a random term, which divides its boundary value by a random number that can be zero. "
            "Keep such rows in K[0], and set them to zero in the other K."
        )


def refuse_floating_piece(terms: Terms, columns: slice, nodes: Array, name: str) -> None:
    """Refuse if the terms `columns` all map the constant on some connected piece to zero."""
    values = terms.values[:, columns]
    scale = terms.row_sums(np.abs(values))
    anchored = np.any(np.abs(terms.row_sums(values)) > 1e-14 * scale, axis=1)
    count, piece = connected_components(terms.entry_numbers, directed=False)
    held = np.bincount(piece, anchored, count) > 0
    if not held.all():
        members = nodes[piece == np.argmin(held)]
        raise InputError(
            f"{name} is singular: the {len(members):,} rows connected to row {members[0] + 1} "
            "(counting from 1) each sum to zero. Apply a Dirichlet condition or a reaction term there."
        )


def is_symmetric(spatial: Terms, stochastic: Terms) -> bool:
    """Whether `sum_l G_l (x) K_l` is symmetric, even if its terms are not.

    Its skew part is `sum sym(G_l) (x) skew(K_l) + sum skew(G_l) (x) sym(K_l)`, and the two sums are
    orthogonal. A QR factor of the G parts stands in for them, so neither sum is formed.
    """
    own, mirror = _entry_pairs(stochastic, stochastic.mirrored(), slice(None))
    symmetric_g, skew_g = (
        np.transpose(np.linalg.qr(part, mode="r")) for part in (own + mirror, own - mirror)
    )
    sizes = np.linalg.norm(own, axis=0)
    scale = np.sqrt(spatial.row_sums(spatial.magnitudes(sizes)))
    numbers = spatial.mirrored()
    for chunk in spatial.chunks():
        own, mirror = _entry_pairs(spatial, numbers, chunk)
        allowed = _ASYMMETRY * scale[spatial.rows[chunk]] * scale[spatial.indices[chunk]]
        for part in ((own - mirror) @ symmetric_g, (own + mirror) @ skew_g):
            if np.any(np.abs(part) > allowed[:, None]):
                return False
    return True


def _entry_pairs(terms: Terms, mirrored: Array, chunk: slice) -> tuple[Array, Array]:
    numbers = mirrored[chunk]
    return terms.values[chunk], terms.values[numbers - 1] * (numbers > 0)[:, None]
