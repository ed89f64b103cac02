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
