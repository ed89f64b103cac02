"""The matrices of a system as the user gave them, checked against each other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends import petsc_objects as petsc
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.readers.matrix_input import label, load_matrix
from lrsg_mpi.systems import petsc_input


@dataclass(frozen=True)
class MatrixSet:
    """`sum_l spatial[l] U stochastic[l]^T = f g^T`. Without the G_l, `stochastic` is empty and `g` None.

    Process p has the rows from `offsets[p]` to `offsets[p + 1]` of `spatial` and `f`. Unless they came as
    PETSc Mats, rank 0 has all. Every method is collective.
    """

    group: Group
    offsets: Array
    spatial: list[sp.csr_matrix]
    f: Array
    stochastic: list[sp.csr_matrix]
    g: Array | None
    is_distributed: bool
    name: str  # of the first matrix, for messages

    @classmethod
    def load(
        cls, spatial: Sequence[Any], stochastic: Sequence[Any], f: Mapping[str, Any], g: Any, group: Group
    ) -> "MatrixSet":
        """`f` holds its columns, or tables of columns, by their keys."""
        if is_distributed := group.any(any(map(petsc.is_mat, spatial))):
            left = petsc_input.own_terms(spatial, group)
        else:
            left = _on_root(lambda: _load_terms("K", spatial), group)
            size, count = group.from_root(lambda: (left[0].shape[0], len(left)))
            left = left or [sp.csr_matrix((0, size))] * count
        right, g_columns = [], None
        if stochastic:
            arrays = pack("G", _on_root(lambda: _load_terms("G", stochastic), group))
            right = unpack(
                "G", {n: group.broadcast(arrays.get(n)) for n in group.from_root(lambda: [*arrays])}
            )
            owner = label("G[0]", stochastic[0])
            (g_columns,) = group.decide(lambda: [_load_columns("g", g, right[0].shape[0], owner)])
        offsets, name = group.offsets(left[0].shape[0]), label("K[0]", spatial[0])
        found = cls(group, offsets, left, np.empty(0), right, g_columns, is_distributed, name)
        group.require_same([*f], "f", "Give as many vectors on each.")
        return replace(found, f=np.hstack([found.columns(key, item) for key, item in f.items()]))

    @property
    def size(self) -> int:
        """The rows of all processes."""
        return int(self.offsets[-1])

    def columns(self, key: str, item: Any) -> Array:
        """This process's rows of a Vec, or of vectors that rank 0 has."""
        if self.group.any(petsc.is_vec(item)):
            return petsc_input.own_column(key, item, self.spatial[0].shape[0], self.group)
        return self.scattered(lambda: _load_columns(key, item, self.size, self.name))

    def scattered(self, table: Callable[[], Array], components: int = 1) -> Array:
        """This process's part of the table that rank 0 makes, which has a row for every `components` rows."""
        whole, offsets = _on_root(lambda: [table()], self.group), self.offsets // components
        return self.group.scatter(lambda rank: whole[0][offsets[rank] : offsets[rank + 1]])

    def gathered(self, own: Array) -> Array:
        """All processes' entries on rank 0."""
        parts = [part for part in self.group.gather(own) if len(part)]
        return np.concatenate(parts) if len(parts) > 1 else next(iter(parts), own)

    def expanded(self, free: Array, size: int) -> "MatrixSet":
        """Among `size` rows, of which these are the `free` ones and the rest are empty. Rank 0 has `free`."""
        rows = size if self.group.is_root else 0
        spread = sp.csr_matrix((np.ones(len(free)), (free, np.arange(len(free)))), (rows, len(free)))
        spatial = [
            (spread @ matrix @ spread.T).tocsr().sorted_indices() if rows else sp.csr_matrix((0, size))
            for matrix in self.spatial
        ]
        return replace(self, offsets=self.group.offsets(rows), spatial=spatial, f=spread @ self.f)

    def to_arrays(self) -> dict[str, Array]:
        """All of it, on rank 0."""
        arrays = {"f": self.gathered(self.f)} | ({} if self.g is None else {"g": self.g})
        for term, matrix in enumerate(self.spatial):
            data, indices, lengths = map(self.gathered, (matrix.data, matrix.indices, np.diff(matrix.indptr)))
            indptr = np.append(0, np.cumsum(lengths))
            arrays |= {f"K{term}_data": data, f"K{term}_indices": indices, f"K{term}_indptr": indptr}
        return arrays | pack("G", self.stochastic)

    def sketches(self) -> dict[str, Array]:
        """A few sums that tell one system from another, whatever the layout.

        Each row is divided by its size, so that penalties do not hide the others.
        """
        first, last = self.offsets[self.group.rank : self.group.rank + 2]
        rates = np.sqrt([2.0, 3.0])
        left = np.cos(np.arange(first, last)[:, None] * rates)
        sizes = np.sum([np.ravel(abs(matrix).sum(axis=1)) for matrix in self.spatial], axis=0)

        def sketch(magnitudes: Array, signed: Array) -> Array:
            return self.group.sum(np.append(magnitudes.sum(), (left * signed).sum(axis=0)))

        found = {"sizes": sketch(np.abs(np.log(sizes)) + 1, np.log(sizes)[:, None])}
        for term, matrix in enumerate(self.spatial):
            rows = np.repeat(np.arange(last - first), np.diff(matrix.indptr))
            images = [np.bincount(rows, matrix.data * np.sin(r * matrix.indices), len(left)) for r in rates]
            found[f"K{term}"] = sketch(np.ones(len(left)), np.transpose(images) / sizes[:, None])
        for number, column in enumerate(self.f.T / sizes):
            found[f"f{number}"] = sketch(np.abs(column), column[:, None])
        return found | pack("G", self.stochastic) | ({} if self.g is None else {"g": self.g})


def _on_root(load: Callable[[], list[Any]], group: Group) -> list[Any]:
    """An empty list elsewhere."""
    with group.together():
        return load() if group.is_root else []


def pack(key: str, matrices: Sequence[sp.csr_matrix]) -> dict[str, Array]:
    """The arrays of CSR matrices, under names such as `G0_data`."""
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
