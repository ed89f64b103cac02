"""The matrices of a bare system as the user gave them, checked against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.readers.matrix_input import label, load_matrix


@dataclass(frozen=True)
class MatrixSet:
    """`sum_l spatial[l] U stochastic[l]^T = f g^T`. Without the G_l, `stochastic` is empty and `g` None."""

    spatial: list[sp.csr_matrix]
    stochastic: list[sp.csr_matrix]
    f: Array
    g: Array | None

    @classmethod
    def load(cls, spatial: Sequence[Any], stochastic: Sequence[Any], f: Any, g: Any) -> "MatrixSet":
        left = _load_terms("K", spatial)
        f_columns = _load_columns("f", f, left[0].shape[0], label("K[0]", spatial[0]))
        right, g_columns = [], None
        if stochastic:
            right = _load_terms("G", stochastic)
            g_columns = _load_columns("g", g, right[0].shape[0], label("G[0]", stochastic[0]))
        if f_columns.shape[1] != (1 if g_columns is None else g_columns.shape[1]):
            other = (
                "G and g are not given" if g_columns is None else f"{label('g', g)} has {g_columns.shape[1]}"
            )
            raise InputError(
                f"{label('f', f)} has {f_columns.shape[1]} columns, but {other}. The right-hand side "
                "is f g^T: give both the same number of columns, or one column of f alone."
            )
        return cls(left, right, f_columns, g_columns)

    def to_arrays(self) -> dict[str, Array]:
        arrays = {"f": self.f} if self.g is None else {"f": self.f, "g": self.g}
        return arrays | pack("K", self.spatial) | pack("G", self.stochastic)


def pack(key: str, matrices: Sequence[sp.csr_matrix]) -> dict[str, Array]:
    parts = ("data", "indices", "indptr")
    return {
        f"{key}{term}_{part}": getattr(matrix, part) for term, matrix in enumerate(matrices) for part in parts
    }


def unpack(key: str, arrays: Mapping[str, Array]) -> list[sp.csr_matrix]:
    """The inverse of `pack`, for square matrices."""
    matrices: list[sp.csr_matrix] = []
    while f"{(name := f'{key}{len(matrices)}')}_data" in arrays:
        data, indices, indptr = (arrays[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
        try:
            matrices.append(sp.csr_matrix((data, indices, indptr), shape=(len(indptr) - 1,) * 2))
            matrices[-1].check_format(full_check=True)
        except ValueError:
            raise InputError(f"The stored matrix {name} is damaged. Solve the problem again.") from None
    return matrices


def _load_terms(key: str, items: Sequence[Any]) -> list[sp.csr_matrix]:
    matrices = [load_matrix(f"{key}[{term}]", item) for term, item in enumerate(items)]
    size, first = matrices[0].shape[0], label(f"{key}[0]", items[0])
    for term, (item, matrix) in enumerate(zip(items, matrices, strict=True)):
        if matrix.shape != (size, size):
            but = f", but {first} is {size} x {size}" if term else ""
            raise InputError(
                f"{label(f'{key}[{term}]', item)} is {matrix.shape[0]} x {matrix.shape[1]}{but}. "
                f"All of {key} must be square and of one size."
            )
    remedy = "so the system is singular. Remove that unknown, or give it a 1 on the diagonal."
    # Checked first, since a wrong size in a header would otherwise be allocated.
    if size > max(10**6, sum(matrix.nnz for matrix in matrices)):
        raise InputError(f"{first} has {size:,} rows, and some row is empty in all of {key}, {remedy}")
    for term, matrix in enumerate(matrices):
        matrices[term] = matrix.tocsr()
        matrices[term].sum_duplicates()
        matrices[term].eliminate_zeros()
    filled = {
        "Row": sum(np.diff(matrix.indptr) for matrix in matrices),
        "Column": sum(np.bincount(matrix.indices, minlength=size) for matrix in matrices),
    }
    for line, counts in filled.items():
        if not np.all(counts):
            raise InputError(
                f"{line} {np.argmin(counts) + 1} (counting from 1) is zero in {first} "
                f"and all of {key}, {remedy}"
            )
    return matrices


def _load_columns(key: str, item: Any, size: int, owner: str) -> Array:
    matrix = load_matrix(key, item)
    if size not in matrix.shape or min(matrix.shape) > 10_000 or max(matrix.shape) > max(size, 10_000):
        raise InputError(
            f"{label(key, item)} is {matrix.shape[0]} x {matrix.shape[1]}, but {owner} has {size} rows. "
            f"Give {key} as many rows, and at most 10,000 columns."
        )
    return (matrix if matrix.shape[0] == size else matrix.T).toarray(order="C")
