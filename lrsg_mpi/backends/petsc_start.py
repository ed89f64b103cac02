"""Starting PETSc."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lrsg_mpi.errors import InputError


def start_petsc(options: Mapping[str, str | None], comm: Any) -> Any:
    """The module `petsc4py.PETSc`, started with `options` unless the program has started it already."""
    import petsc4py
    from mpi4py import MPI
    from petsc4py.lib import ImportPETSc

    if not ImportPETSc().Sys.isInitialized():
        words = [word for name, value in options.items() for word in (f"-{name}", value) if word is not None]
        # Starting is collective, and a solve on a sub-communicator must wait for no process outside it.
        everyone = comm.Get_size() == MPI.COMM_WORLD.Get_size()
        petsc4py.init(["lrsg", "-no_signal_handler", *words], comm=None if everyone else MPI.COMM_SELF)
    from petsc4py import PETSc

    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"This PETSc computes in {np.dtype(PETSc.ScalarType)}. Use one built for real double precision."
        )
    return PETSc
