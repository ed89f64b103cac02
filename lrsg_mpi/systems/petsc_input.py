"""Each process's own rows of the caller's PETSc Mats and Vecs, checked. All here is collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends import petsc_objects as petsc
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError


def own_terms(items: Sequence[Any], group: Group) -> list[sp.csr_matrix]:
    """Copies, with global column numbers."""
    with group.together():
        for term, item in enumerate(items):
            if not petsc.is_mat(item):
                raise InputError(f"K[{term}] is no PETSc Mat, but another K is. Give all as Mats, or none.")
            petsc.require_usable(f"K[{term}]", item, group)
    matrices: list[sp.csr_matrix] = []
    for term, item in enumerate(items):
        with group.together():
            _require_like_first(f"K[{term}]", item, items[0], group)
        with group.together():
            matrices.append(matrix := petsc.own_rows(f"K[{term}]", item))
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
            _require_finite(f"K[{term}]", matrix.data, group)
            if np.array_equal(matrix.indices, matrices[0].indices):
                matrix.indices = matrices[0].indices  # a third of the copy's memory
    with group.together():
        if not np.all(counts := sum(np.diff(matrix.indptr) for matrix in matrices)):
            raise InputError(
                f"Row {items[0].getOwnershipRange()[0] + np.argmin(counts) + 1} (counting from 1) is zero in "
                "all of K, so the system is singular. Give that unknown a 1 on the diagonal."
            )
    return matrices


def own_column(key: str, item: Any, rows: int, group: Group) -> Array:
    """(rows, 1)"""
    with group.together():
        if not petsc.is_vec(item):
            raise InputError(f"{key} is a PETSc Vec on some processes only. Give it on all.")
        petsc.require_usable(key, item, group)
        column = petsc.own_entries(item)
        if len(column) != rows:
            raise InputError(
                f"{key} has {len(column):,} entries on process {group.rank}, where K has {rows:,} rows. "
                "Give K as PETSc Mats, and create the Vec with K[0].createVecLeft()."
            )
        _require_finite(key, column, group)
    return column[:, None]


def _require_like_first(key: str, item: Any, first: Any, group: Group) -> None:
    shape, size = item.getSize(), first.getSize()[0]
    if shape != (size, size) or not size:
        raise InputError(f"{key} is {shape[0]} x {shape[1]}. All of K must be square and of one size.")
    if item.getLocalSize()[0] != first.getLocalSize()[0]:
        raise InputError(
            f"{key} has {item.getLocalSize()[0]:,} rows on process {group.rank}, where K[0] has "
            f"{first.getLocalSize()[0]:,}. Give all one layout."
        )


def _require_finite(key: str, values: Array, group: Group) -> None:
    if not np.isfinite(values).all():
        value = values[~np.isfinite(values)][0]
        raise InputError(f"{key} has the value {value} on process {group.rank}. Every value must be finite.")
