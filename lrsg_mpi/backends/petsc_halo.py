"""Halos on PETSc."""

from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Halo


@cache
def _row_type(row_bytes: int) -> Any:
    """Never freed: PETSc keeps its buffers by datatype."""
    unit = MPI.INT if row_bytes % 8 else MPI.DOUBLE
    return unit.Create_contiguous(row_bytes // unit.Get_size()).Commit()


class PetscHalo(Halo):
    """Y is a ghosted Vec whose block size is the rank.

    Work blocks are single precision or short-lived, which a Vec cannot be; they use PETSc's star forest.
    """

    def __init__(self, petsc: Any, comm: Any, ghosts: Array, offsets: Array, largest_index: int) -> None:
        rank = comm.Get_rank()
        super().__init__(int(offsets[rank + 1] - offsets[rank]), len(ghosts))
        self._petsc, self._comm = petsc, comm
        self._ghosts = ghosts.astype(petsc.IntType)
        self._all_rows = int(offsets[-1])
        self._largest_index = largest_index
        self._vector: Any = None
        owners = np.searchsorted(offsets, ghosts, side="right") - 1
        self._forest = petsc.SF().create(comm)
        self._forest.setGraph(
            self.rows, None, np.column_stack([owners, ghosts - offsets[owners]]).astype(petsc.IntType).ravel()
        )

    def exchange(self, block: Array) -> None:
        if self._comm.Get_size() == 1 or block.shape[1] == 0:
            return
        if block is self.factor and self._vector is not None:
            self._vector.ghostUpdate()
            return
        unit = _row_type(block.shape[1] * block.itemsize)
        ghost_rows = block[self.rows : self.extent]
        self._forest.bcastBegin(unit, block, ghost_rows, MPI.REPLACE)
        self._forest.bcastEnd(unit, block, ghost_rows, MPI.REPLACE)

    def create_factor(self, columns: int) -> Array:
        self._release_factor()
        factor = super().create_factor(columns)
        # A Vec cannot index more entries than this; the star forest then serves Y too.
        if 0 < self._all_rows * columns <= self._largest_index:
            sizes = (self.rows * columns, self._all_rows * columns)
            self._vector = self._petsc.Vec().createGhostWithArray(
                self._ghosts, factor.reshape(-1), sizes, bsize=columns, comm=self._comm
            )
        return factor

    def _release_factor(self) -> None:
        if self._vector is not None:
            self._vector.destroy()
        self._vector = self.factor = None

    def destroy(self) -> None:
        self._release_factor()
        self._forest.destroy()
