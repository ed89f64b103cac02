"""Mesh files: which reader takes which.

meshio's readers serve only where they lose nothing. Each module says what its format needs beyond them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.readers.abaqus import read_abaqus
from lrsg_mpi.readers.exodus import read_exodus
from lrsg_mpi.readers.gmsh import read_gmsh
from lrsg_mpi.readers.med import read_med
from lrsg_mpi.readers.medit import read_binary_medit, read_medit
from lrsg_mpi.readers.mesh_content import MeshContent
from lrsg_mpi.readers.mesh_groups import grid_of_content
from lrsg_mpi.readers.nastran import read_nastran
from lrsg_mpi.readers.raw_numbers import reading
from lrsg_mpi.readers.vtk_legacy import read_legacy_vtk
from lrsg_mpi.readers.vtk_xml import read_vtu
from lrsg_mpi.readers.xdmf import read_xdmf

_READERS: dict[str, Callable[[Path], MeshContent]] = {
    ".msh": read_gmsh,
    **dict.fromkeys([".vtu", ".pvtu"], read_vtu),
    ".vtk": read_legacy_vtk,
    **dict.fromkeys([".xdmf", ".xmf"], read_xdmf),
    **dict.fromkeys([".exo", ".e", ".ex2", ".exii", ".g", ".gen"], read_exodus),
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".meshb": read_binary_medit,
    **dict.fromkeys([".bdf", ".nas", ".fem", ".dat"], read_nastran),
    **dict.fromkeys([".med", ".rmed"], read_med),
}
SUFFIXES = tuple(_READERS)


def read_grid(path: Path, boundaries: Path | None = None) -> Grid:
    """The mesh in a file, with the groups of the file `boundaries` beside its own."""
    with _naming(path):
        content = _READERS[path.suffix.lower()](path)
    if boundaries is not None:
        with _naming(boundaries):
            tags = _READERS[boundaries.suffix.lower()](boundaries)
            if not tags.groups:
                raise InputError("It holds no tags or named sets. Name the file that has the facets' tags.")
            content.overlay(tags)
    with _naming(path):
        return grid_of_content(content)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        with reading("mesh"):
            yield
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None
