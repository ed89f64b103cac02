"""The mesh that users create."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.launcher import launched_processes
from lrsg_mpi.backends.memory import require_memory
from lrsg_mpi.checks import finite_number, whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.box import box_grid
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.orders import types_of_order, with_order
from lrsg_mpi.fem.steps import Steps
from lrsg_mpi.readers.mesh_arrays import grid_from_arrays

MOST_REFINEMENTS = 20
MOST_CELLS = 250_000_000  # so that 32 bits number their facets
_BYTES_PER_CELL_NODE = 50  # on the process that builds and splits the mesh
_BOX_CELL_TYPES = {2: ("quad", "triangle"), 3: ("hexahedron", "tetra")}

FilePath = str | os.PathLike[str]


class Box(NamedTuple):
    """The arguments of `fem.box.box_grid`."""

    bounds: list[tuple[float, float]]
    counts: list[int]
    cell_type: str  # of first order


@dataclass
class _Recipe:
    """How to build a grid, and what is known of it beforehand."""

    name: str
    build: Callable[[], Grid]
    foreseen: Callable[[], dict[str, int]] | None = None  # the cells by type, to be checked before the build
    box: Box | None = None
    box_order: int = 1
    parent: "_Recipe | None" = None  # with one of the next two, what it is made from
    halvings: int = 0
    order: int = 0

    def unrefined(self) -> tuple["_Recipe", Steps]:
        """An earlier recipe, and the steps that lead from it to this one."""
        if self.parent is None:
            return self, Steps()
        start, steps = self.parent.unrefined()
        if self.halvings:
            if steps.raised:
                return self.parent, Steps(self.halvings)
            return start, Steps(steps.halvings + self.halvings)
        if self.counts() == self.parent.counts():
            return start, steps
        return (start, Steps(steps.halvings, raised=True)) if self.order == 2 else (self, Steps())

    def counts(self) -> dict[str, int]:
        return (
            self.foreseen() if self.foreseen else {kind: len(rows) for kind, rows in self.grid.cells.items()}
        )

    @cached_property
    def grid(self) -> Grid:
        if self.foreseen:
            counts = self.foreseen()
            _refuse_too_many(sum(counts.values()))
            needed = _BYTES_PER_CELL_NODE * sum(n * ELEMENTS[kind].size for kind, n in counts.items())
            require_memory(
                Group(), needed, f"The mesh ({self.name})", "Use fewer cells or fewer refinements."
            )
        return self.build()


class Mesh:
    """Cells in 2D or 3D, of first or second order, with named regions and boundaries.

    A box, a file, a refinement or another order is built on first use. In a parallel solve only rank 0
    reads a file, and each process refines its own part. Coordinates may have any unit of length.

        Mesh.read("plate.msh").refined(2).with_order(2)
    """

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike | Mapping[str, ArrayLike],
        regions: Mapping[str, ArrayLike] | None = None,
        boundaries: Mapping[str, ArrayLike | Mapping[str, ArrayLike] | Callable[..., ArrayLike]]
        | None = None,
    ) -> None:
        """`points` is (nodes, 2) or (nodes, 3). `cells` holds node numbers from 0 in VTK's order, a cell a
        row, or maps meshio's cell types to such arrays.

        A region is an array of cell numbers or a mask. A boundary is an array of facets, a list or mask of
        nodes, a dict from meshio's types to facets, edges and single points, or a function of the
        coordinates that is true at all corners of the outer facets it wants.

            Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], boundaries={"inlet": lambda x, y: x == 0})
        """
        grid = grid_from_arrays(points, cells, regions or {}, boundaries or {})
        self._recipe = _Recipe(f"a mesh of {len(grid.points):,} nodes", lambda: grid)

    @classmethod
    def box(
        cls, bounds: Sequence[Sequence[float]], cells: int | Sequence[int], cell_type: str | None = None
    ) -> "Mesh":
        """A uniform grid with the sides left, right (x), bottom, top (y) and front, back (z).

        `bounds` has a pair (low, high) for each of two or three axes. `cells` counts the cells along each
        axis, or along all. `cell_type` may be "triangle" or "tetra", which splits each cell into two or six.

            Mesh.box([(0, 2), (0, 1)], [64, 32], "triangle")
        """
        sides = _checked_bounds(bounds)
        given = list(cells) if np.iterable(cells) and not isinstance(cells, str) else [cells] * len(sides)
        if len(given) != len(sides):
            raise InputError(
                f"cells has {len(given)} entries but box has {len(sides)}. Give one for each axis."
            )
        counts = [whole_number("cells", count, 1) for count in given]
        choices = _BOX_CELL_TYPES[len(sides)]
        kind = choices[0] if cell_type is None else cell_type
        if kind not in choices:
            raise InputError(f"cell-type must be {' or '.join(choices)} in {len(sides)}D, not {cell_type!r}.")
        return _mesh(_box_recipe(Box(sides, counts, kind), 1), cls)

    @classmethod
    def read(cls, path: FilePath, boundaries: FilePath | None = None) -> "Mesh":
        """The mesh in the file `path`, in the file's own order. Faults in it are reported on first use.

        `boundaries` is a second file whose tagged facets become boundaries, as FEniCSx and meshio write them.

            Mesh.read("plate.xdmf", boundaries="plate-facets.xdmf")
        """
        from lrsg_mpi.readers.mesh_files import SUFFIXES  # a box never pays for the readers

        for file in (Path(given) for given in (path, boundaries) if given is not None):
            # In a parallel run only rank 0 needs to see the file, and it reports a missing one on first use.
            if launched_processes() == 1 and not os.path.isfile(file):
                raise InputError(f"{file}: there is no such file. Check the path.")
            if file.suffix.lower() not in SUFFIXES:
                raise InputError(
                    f"{file}: a mesh file must end in {', '.join(SUFFIXES)}. Save it in one of those "
                    "formats, or convert it with 'meshio convert IN OUT.vtu'."
                )
        return _mesh(file_mesh(path, boundaries)._recipe, cls)

    def refined(self, times: int = 1) -> "Mesh":
        """Every edge halved `times` times. A box becomes a finer box; elsewhere nodes keep their numbers.

        Regions and boundaries follow, and second-order cells keep their curves.
        """
        times, coarse = whole_number("refine", times, 0, MOST_REFINEMENTS), self._recipe
        if not times:
            return self
        if coarse.box is not None:
            finer = coarse.box._replace(counts=[count << times for count in coarse.box.counts])
            return _mesh(_box_recipe(finer, coarse.box_order))

        steps, name = Steps(times), f"{coarse.name}, refined {times}x"
        fine = _Recipe(name, lambda: steps.taken(coarse.grid, {})[0], lambda: steps.counts(coarse.counts()))
        return _mesh(replace(fine, parent=coarse, halvings=times))

    def with_order(self, order: int) -> "Mesh":
        """The same cells as elements of `order` 1 or 2. The nodes keep their numbers, and new ones follow.

        Order 2 adds nodes in the middles of edges, faces and cells; prisms and pyramids do not have it.
        Order 1 straightens curved cells, and leaves the nodes between their corners in no cell.
        """
        order, old = whole_number("order", order, 1, 2), self._recipe
        if old.box is not None:
            return _mesh(_box_recipe(old.box, order))

        def counts() -> dict[str, int]:
            cells = old.counts()
            return dict(zip(types_of_order(cells, order), cells.values(), strict=True))

        new = _Recipe(f"{old.name}, order {order}", lambda: with_order(old.grid, order).grid, counts)
        return _mesh(replace(new, parent=old, order=order))

    @property
    def points(self) -> Array:
        """(nodes, 2) or (nodes, 3), in the order of the rows of a solution."""
        return self._recipe.grid.points

    @property
    def cells(self) -> dict[str, Array]:
        """Node numbers (cells, nodes of a cell) by meshio's cell type. Cells are numbered block by block."""
        return dict(self._recipe.grid.cells)

    @property
    def regions(self) -> list[str]:
        """The names of the groups of cells."""
        return list(self._recipe.grid.regions)

    @property
    def boundaries(self) -> list[str]:
        """The names of the groups of facets, edges and nodes."""
        return list(self._recipe.grid.boundaries)

    def __str__(self) -> str:
        return self._recipe.name

    def __repr__(self) -> str:
        return f"<Mesh: {self}>"


def grid_of(mesh: Mesh) -> Grid:
    return mesh._recipe.grid


def unrefined(mesh: Mesh) -> tuple[Grid, Steps]:
    """A grid, and the steps that make the mesh of it. Processes can take those on their own pieces."""
    _refuse_too_many(sum(cell_counts(mesh).values()))
    start, steps = mesh._recipe.unrefined()
    return start.grid, steps


def cell_counts(mesh: Mesh) -> dict[str, int]:
    """Cells by type. Nothing but a file's own mesh is built for this."""
    return mesh._recipe.counts()


def box_of(mesh: Mesh) -> Box | None:
    """What a first-order box is made from."""
    return mesh._recipe.box if mesh._recipe.box_order == 1 else None


def mesh_of(grid: Grid, name: str) -> Mesh:
    """A mesh of a grid that needs no checks."""
    return _mesh(_Recipe(name, lambda: grid))


def file_mesh(path: FilePath, boundaries: FilePath | None = None) -> Mesh:
    """`Mesh.read` without a look at the disk."""
    from lrsg_mpi.readers.mesh_files import read_grid

    files = [Path(given).absolute() for given in (path, boundaries) if given is not None]
    return _mesh(_Recipe(files[0].name, lambda: read_grid(*files)))


def _mesh(recipe: _Recipe, kind: type[Mesh] = Mesh) -> Mesh:
    mesh = kind.__new__(kind)
    mesh._recipe = recipe
    return mesh


def _box_recipe(box: Box, order: int) -> _Recipe:
    element = ELEMENTS[box.cell_type]
    total = math.prod(box.counts) * (math.factorial(element.dim) if element.is_simplex else 1)
    _refuse_too_many(total)
    name = f"a box of {' x '.join(map(str, box.counts))} cells" + ", order 2" * (order == 2)
    counts = {element.shape.names[order - 1]: total}
    recipe = _Recipe(name, lambda: with_order(box_grid(*box), order).grid, lambda: counts, box, order)
    return replace(recipe, parent=_box_recipe(box, 1), order=2) if order == 2 else recipe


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
