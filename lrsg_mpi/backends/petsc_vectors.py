"""Fields of a solution as PETSc Vecs. All here is collective."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.launcher import load_mpi, start_world
from lrsg_mpi.backends.petsc_objects import is_vec, require_usable
from lrsg_mpi.backends.petsc_start import start_petsc
from lrsg_mpi.backends.selection import petsc_problem
from lrsg_mpi.errors import InputError


def vectors_of(fields: ArrayLike, rows: Array, group: Group, block_size: int, out: Any) -> Any:
    """One Vec, or a list with one for each field. `rows` are the global rows of this process's entries."""
    size = int(group.total(len(rows)))
    with group.together():
        if problem := petsc_problem():
            raise InputError(f"A Vec needs PETSc, but {problem}. Use the arrays as they are.")
        values = np.asarray(fields, dtype=np.float64)
        if values.ndim not in (1, 2) or values.shape[-1] != len(rows):
            raise InputError(
                f"A field has an entry for each of this process's {len(rows):,} nodes, and several have a "
                f"row each, so the shape {values.shape} does not fit. For Y, pass solution.y.T."
            )
        if out is not None:
            if not is_vec(out) or values.ndim > 1:
                raise InputError("out must be one PETSc Vec, for one field.")
            require_usable("out", out, group)
            if out.getSize() != size:
                raise InputError(f"out has {out.getSize():,} entries. Give a Vec with {size:,}.")
    group.require_same(values.shape[:-1], "the number of fields", "Pass as many on each.")
    if not hasattr(group, "comm") and not load_mpi().Is_initialized():
        start_world()
    comm = getattr(group, "comm", load_mpi().COMM_SELF)
    petsc, vectors = start_petsc({}, comm), []
    for field in np.atleast_2d(values):
        vector = out
        if out is None:
            vector = petsc.Vec().create(comm)
            vector.setSizes((len(rows), size), block_size)
            vector.setUp()
        vector.setValues(rows.astype(petsc.IntType), field)
        vector.assemble()
        with vector.localForm() as local:
            has_ghosts = bool(local.handle)
        if has_ghosts:
            vector.ghostUpdate()
        vectors.append(vector)
    return vectors if values.ndim == 2 else vectors[0]
