"""Choosing the group and the backend of a solve."""

import os
import socket
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from lrsg_mpi.backends.backend import Backend
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.launcher import FORWARD_ENVIRONMENT, load_mpi, start_world
from lrsg_mpi.backends.serial import SerialBackend
from lrsg_mpi.errors import InputError
from lrsg_mpi.options import Options

_INSTALL = "Install mpi4py and petsc4py (the extra lrsg-mpi[petsc], or scripts/env.sh in a checkout)"


def group_of(comm: Any) -> Group:
    """The group of an mpi4py or petsc4py communicator; `None` is this process alone."""
    if comm is None:
        return Group()
    if isinstance(comm, Group):
        return comm
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    if not hasattr(comm, "Dup") or not comm:
        raise InputError(
            f"comm must be an mpi4py communicator that holds this process, or None, not {comm!r}."
        )
    from lrsg_mpi.backends.mpi_group import MpiGroup

    return MpiGroup(comm)


def petsc_load_problem() -> str | None:
    """Why PETSc cannot be loaded, or None if it can. Starts neither PETSc nor MPI."""
    for module in ("mpi4py", "petsc4py"):
        if find_spec(module) is None:
            return f"{module} is not installed"
    try:
        from petsc4py.lib import ImportPETSc

        ImportPETSc()
    except Exception as error:  # a broken build raises whatever its loader met
        return f"petsc4py does not load ({error})"
    return None


def petsc_problem() -> str | None:
    """Why PETSc cannot be used, or None if it can."""
    if problem := petsc_load_problem():
        return problem
    from petsc4py.lib import ImportPETSc

    scalar = np.dtype(ImportPETSc().ScalarType)
    return None if scalar == np.float64 else f"its PETSc computes in {scalar}, not in real double precision"


def select_backend(group: Group, options: Options) -> Backend:
    """PETSc where it is needed, or installed and given a communicator; else embedded. Collective."""
    backend, petsc_options = group.from_root(lambda: (options.backend, options.petsc_options))
    options = replace(options, backend=backend, petsc_options=petsc_options)
    need = None
    if group.size > 1:
        need = f"A solve on {group.size} processes", "run on one process"
    elif options.petsc_options.strip():
        need = "petsc-options", "leave the options out"
    elif options.backend == "petsc":
        need = "The backend 'petsc'", "choose the backend 'serial'"
    if options.backend == "serial" and need:
        raise InputError(f"{need[0]} needs PETSc, not the backend 'serial'. Choose 'petsc', or {need[1]}.")
    with group.together():
        wanted = need or (options.backend == "auto" and hasattr(group, "comm"))
        problem = petsc_problem() if wanted else "it was not asked for"
        if problem and group.size > 1:
            raise InputError(
                f"A solve on {group.size} processes needs PETSc, but on {socket.gethostname()} {problem}. "
                f"{_INSTALL}. {FORWARD_ENVIRONMENT}"
            )
        if problem and need:
            raise InputError(f"{need[0]} needs PETSc, but {problem}. {_INSTALL}, or {need[1]}.")
    if problem:
        return SerialBackend(ignored=os.environ.get("PETSC_OPTIONS", ""))
    if not hasattr(group, "comm") and not load_mpi().Is_initialized():
        start_world()
    from lrsg_mpi.backends.petsc import PetscBackend

    return PetscBackend(group, options.petsc_options)
