"""The mesh that users create."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.memory import require_memory
from lrsg_mpi.checks import finite_number, whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.box import box_grid
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.refinement import refined
from lrsg_mpi.readers.mesh_arrays import grid_from_arrays
from lrsg_mpi.readers.mesh_files import SUFFIXES, read_grid

MOST_REFINEMENTS = 20
MOST_CELLS = 250_000_000  # so that 32 bits number their facets
_BYTES_PER_CELL_NODE = 50  # on the process that builds and splits the mesh
_BOX_CELL_TYPES = {2: ("quad", "triangle"), 3: ("hexahedron", "tetra")}


class Mesh:
    """Triangles, quadrilaterals or both, or tetrahedra, or hexahedra, with named regions and boundaries.

    A box, a file or a refinement is built on first use, so in a parallel solve only rank 0 holds it.
    """

    _counts: Callable[[], dict[str, int]]  # cells by type, without building more than a file's own mesh
    _build: Callable[[], Grid]
    _name: str
    _generated = False  # its size is known, and checked, before it is built
    _box: tuple[list[tuple[float, float]], list[int], str] | None = None

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike | Mapping[str, ArrayLike],
        *,
        regions: Mapping[str, ArrayLike] | None = None,
        boundaries: Mapping[str, ArrayLike | Callable[..., ArrayLike]] | None = None,
    ) -> None:
        """`points` is (n, 2) or (n, 3). `cells` holds node numbers from 0 in VTK's order, a cell a row,
        or maps meshio's cell types to such arrays.

        A region is an array of cell numbers or a mask. A boundary is an array of facets, an array of
        nodes, or a function of the coordinates that is true at all nodes of the outer facets it wants.
        """
        grid = grid_from_arrays(points, cells, regions or {}, boundaries or {})
        self._from(lambda: grid, f"a mesh of {len(grid.points):,} nodes")

    def _from(self, build: Callable[[], Grid], name: str) -> "Mesh":
        self._build, self._name = build, name
        self._counts = lambda: {kind: len(block) for kind, block in self.cells.items()}
        return self

    @classmethod
    def box(
        cls, bounds: Sequence[Sequence[float]], cells: int | Sequence[int], *, cell_type: str | None = None
    ) -> "Mesh":
        """A uniform grid with the sides left, right (x), bottom, top (y) and front, back (z).

        `cell_type` may be "triangle" or "tetra", which splits each cell into two or six.
        """
        sides = _checked_bounds(bounds)
        given = list(cells) if isinstance(cells, list | tuple | np.ndarray) else [cells] * len(sides)
        if len(given) != len(sides):
            raise InputError(
                f"cells has {len(given)} entries but box has {len(sides)}. Give one for each axis."
            )
        counts = [whole_number("cells", count, 1) for count in given]
        choices = _BOX_CELL_TYPES[len(sides)]
        kind = choices[0] if cell_type is None else cell_type
        if kind not in choices:
            raise InputError(f"cell-type must be {' or '.join(choices)} in {len(sides)}D, not {cell_type!r}.")
        total = math.prod(counts) * (math.factorial(len(sides)) if ELEMENTS[kind].is_simplex else 1)
        name = f"a box of {' x '.join(map(str, counts))} cells"
        _refuse_too_many(total)
        mesh = cls.__new__(cls)._from(lambda: box_grid(sides, counts, kind), name)
        mesh._box, mesh._counts = (sides, counts, kind), lambda: {kind: total}
        mesh._generated = True
        return mesh

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Mesh":
        """A Gmsh (2.2 or 4.1), VTU or XDMF file. Faults in its contents are reported on first use."""
        file = Path(path)
        if not os.path.isfile(file):
            raise InputError(f"{file}: there is no such file. Check the path.")
        if file.suffix.lower() not in SUFFIXES:
            raise InputError(
                f"{file}: a mesh file must end in {', '.join(SUFFIXES)}. Save it in one of those formats, "
                "or convert it with 'meshio convert'."
            )
        absolute = file.absolute()
        return cls.__new__(cls)._from(lambda: read_grid(absolute), file.name)

    def refined(self, times: int = 1) -> "Mesh":
        """Every edge halved `times` times. A box becomes a finer box; elsewhere nodes keep their numbers."""
        times = whole_number("refine", times, 0, MOST_REFINEMENTS)
        if not times:
            return self
        if self._box is not None:
            sides, counts, kind = self._box
            return self.box(sides, [count << times for count in counts], cell_type=kind)

        def build() -> Grid:
            grid = self._grid
            for _ in range(times):
                grid = refined(grid)
            return grid

        mesh = Mesh.__new__(Mesh)._from(build, f"{self._name}, refined {times}x")
        mesh._counts = lambda: {kind: n << ELEMENTS[kind].dim * times for kind, n in self._counts().items()}
        mesh._generated = True
        return mesh

    @cached_property
    def _grid(self) -> Grid:
        if self._generated:
            counts = self._counts()
            _refuse_too_many(sum(counts.values()))
            needed = _BYTES_PER_CELL_NODE * sum(n * ELEMENTS[kind].size for kind, n in counts.items())
            require_memory(Group(), needed, f"The mesh ({self})", "Use fewer cells or fewer refinements.")
        return self._build()

    @property
    def points(self) -> Array:
        """(nodes, 2) or (nodes, 3), in the order of the rows of a solution."""
        return self._grid.points

    @property
    def cells(self) -> dict[str, Array]:
        """Node numbers by meshio's cell type. Cells are numbered block by block."""
        return dict(self._grid.cells)

    @property
    def regions(self) -> list[str]:
        return list(self._grid.regions)

    @property
    def boundaries(self) -> list[str]:
        return list(self._grid.boundaries)

    def __str__(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"<Mesh: {self}>"


def grid_of(mesh: Mesh) -> Grid:
    return mesh._grid


def cell_counts(mesh: Mesh) -> dict[str, int]:
    """Cells by type. A box or a refinement is not built for this."""
    return mesh._counts()


def _refuse_too_many(cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(
            f"The mesh would have more than the limit of {MOST_CELLS:,} cells. Lower cells or refine."
        )


def _checked_bounds(bounds: Any) -> list[tuple[float, float]]:
    try:
        pairs = [(low, high) for low, high in bounds]
    except (TypeError, ValueError):
        pairs = []
    if len(pairs) not in (2, 3):
        raise InputError(f"box must be two or three pairs, such as [[0, 1], [0, 2]], not {bounds!r}.")
    sides = [(finite_number("box", low), finite_number("box", high)) for low, high in pairs]
    for low, high in sides:
        if not max(1e-9 * abs(low), 1e-30) < high - low < 1e30:
            raise InputError(
                f"box has the side [{low:g}, {high:g}]. Put the lower end first; the length must be between "
                "1e-30 and 1e30, and not lost in the rounding of the ends."
            )
    return sides
