"""The caller's own PETSc Mats and Vecs. Nothing here starts PETSc or gathers rows."""

import sys
from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError


def _petsc() -> Any:
    """None unless it has been loaded, in which case nothing can be one of its objects."""
    return sys.modules.get("petsc4py.PETSc")


def is_mat(item: object) -> bool:
    """Whether it is a PETSc Mat."""
    return _petsc() is not None and isinstance(item, _petsc().Mat)


def is_vec(item: object) -> bool:
    """Whether it is a PETSc Vec."""
    return _petsc() is not None and isinstance(item, _petsc().Vec)


def require_usable(key: str, item: Any, group: Group) -> None:
    """Refuse a Mat or a Vec that is empty, or that other processes than the group's share. Not collective."""
    from mpi4py import MPI

    if not item.handle or not item.getType():
        raise InputError(f"{key} is an empty or destroyed PETSc object. Create and assemble it first.")
    comm = item.getComm().tompi4py()
    if MPI.Comm.Compare(comm, getattr(group, "comm", MPI.COMM_SELF)) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(
            f"{key} is shared by {comm.Get_size()} process(es), not by the {group.size} of this solve. "
            "Pass its communicator, as in solve(problem, comm=K.getComm())."
        )
    if is_mat(item) and not item.isAssembled():
        raise InputError(f"{key} is not assembled. Call its assemble() first.")
    if np.dtype(_petsc().ScalarType).kind == "c":
        raise InputError(f"{key} comes from a PETSc with complex numbers. Use one with real numbers.")


def own_rows(key: str, matrix: Any) -> sp.csr_matrix:
    """A copy of this process's rows, with global column numbers. Collective."""
    with ExitStack() as owned:
        try:
            if matrix.getType() not in ("seqaij", "mpiaij"):
                if matrix.getType() in ("python", "shell"):
                    raise _petsc().Error
                matrix = matrix.convert("aij", _petsc().Mat())
                owned.callback(matrix.destroy)
            indptr, indices, data = matrix.getValuesCSR()
        except _petsc().Error:
            raise InputError(
                f"{key} is a Mat of the type {matrix.getType()}, which does not give its entries. Use aij."
            ) from None
        shape = (len(indptr) - 1, matrix.getSize()[1])
    return sp.csr_matrix((data, indices, indptr), shape=shape, dtype=np.float64)


def own_entries(vector: Any) -> Array:
    """A copy of this process's entries, without ghosts."""
    return np.array(vector.getArray(readonly=True), dtype=np.float64)


def own_modes(matrix: Any) -> Array | None:
    """This process's rows of the Mat's near-null space, if it has one."""
    space = matrix.getNearNullSpace()
    if not space.handle:
        return None
    constant = [np.ones(matrix.getLocalSize()[0])] * space.hasConstant()
    columns = [*constant, *map(own_entries, space.getVecs())]
    return np.column_stack(columns) if columns else None


def attach_modes(matrix: Any, block_size: int, modes: Array, owned: ExitStack) -> None:
    """Give a Mat of ours its block size and orthonormal near-null space. Collective."""
    matrix.setBlockSize(block_size)
    vectors = [matrix.createVecLeft() for _ in modes.T]
    for vector, mode in zip(vectors, modes.T, strict=True):
        owned.callback(vector.destroy)
        vector.setArray(mode)
    space = _petsc().NullSpace().create(vectors=vectors, comm=matrix.getComm())
    owned.callback(space.destroy)
    matrix.setNearNullSpace(space)
