"""Starting PETSc."""

import os
from collections.abc import Mapping
from typing import Any

from lrsg_mpi.errors import InputError


def petsc_is_running() -> bool:
    from petsc4py.lib import ImportPETSc

    return bool(ImportPETSc().Sys.isInitialized())


def start_petsc(options: Mapping[str, str | None], comm: Any) -> Any:
    """The module `petsc4py.PETSc`, started with `options` unless the program has started it already."""
    import petsc4py
    from mpi4py import MPI

    if not petsc_is_running():
        words = [word for name, value in options.items() for word in (f"-{name}", value) if word is not None]
        # Starting is collective, and a solve on a sub-communicator must wait for no process outside it.
        everyone = comm.Get_size() == MPI.COMM_WORLD.Get_size()
        # PETSc would have every process open the files that PETSC_OPTIONS names.
        hidden = {name: os.environ.pop(name) for name in os.environ.keys() & {"PETSC_OPTIONS"}}
        try:
            petsc4py.init(["lrsg", "-no_signal_handler", *words], comm=None if everyone else MPI.COMM_SELF)
        except RuntimeError as error:
            raise InputError(
                f"PETSc does not start with the options '{' '.join(words)}' ({error})."
            ) from None
        finally:
            os.environ.update(hidden)
    from petsc4py import PETSc

    return PETSc
