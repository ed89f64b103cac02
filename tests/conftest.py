import shutil
import tempfile
from pathlib import Path

import pytest


@pytest.fixture
def comm():
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm):
    """One temporary folder for all processes."""
    from lrsg_mpi.backends.selection import group_of

    path = Path(group_of(comm).allgather(tempfile.mkdtemp() if comm.rank == 0 else None)[0])
    yield path
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def rehearsing(monkeypatch):
    """Even a small problem is then rehearsed, on a lattice of about 60 functions."""
    monkeypatch.setattr("lrsg_mpi.adaptivity.rehearsal._LEAST_ROWS", 0)
    monkeypatch.setattr("lrsg_mpi.adaptivity.rehearsal._FUNCTIONS", 60)
    monkeypatch.setattr("lrsg_mpi.problems.overlay._LEAST_SHARE", 25)  # two processes share them
