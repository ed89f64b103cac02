"""A whole mesh in memory, and the checks that make it fit for assembly."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.cell_checks import check_cells, check_middles
from lrsg_mpi.fem.conformity import check_conformity
from lrsg_mpi.fem.elements import CELL_TYPES, DIMENSIONS, ELEMENTS, SIZES, of_order
from lrsg_mpi.fem.lattice import complete_serendipity, corners_of, fill_lattices
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.fem.node_lists import spanned
from lrsg_mpi.fem.topology import Blocks, first_equal, joined_blocks, nodes_in, numbered_blocks, stacked
from lrsg_mpi.fem.walls import find_walls

__all__ = ["Blocks", "Grid", "checked_grid", "numbered_blocks", "refuse_cell_type"]

_FARTHEST = 1e30  # so that products of coordinates do not overflow
_OFF_PLANE = 1e-7  # relative to the mesh's extent


@dataclass
class Grid:
    """All cells have one order, and the boundaries have it too."""

    points: Array
    cells: Blocks
    regions: dict[str, Array] = field(default_factory=dict)  # cell numbers
    boundaries: dict[str, Blocks] = field(default_factory=dict)  # facets, or else edges and vertices
    banded: bool = False  # neighbouring nodes have close numbers
    warnings: list[str] = field(default_factory=list)
    known_outer: Blocks | Array | None = None  # spares the search for `outer`
    # The boundaries whose vertices are a list of nodes, not single points, and what each spans once known.
    node_lists: dict[str, Blocks | None] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def cell_count(self) -> int:
        return sum(len(block) for block in self.cells.values())

    @property
    def order(self) -> int:
        return ELEMENTS[next(iter(self.cells))].order

    @property
    def facet_types(self) -> list[str]:
        return list(dict.fromkeys(kind for name in self.cells for kind in ELEMENTS[name].facets))

    @property
    def facet_type(self) -> str:
        (kind,) = self.facet_types
        return kind

    @cached_property
    def used(self) -> Array:
        """Whether each node belongs to a cell."""
        used = np.zeros(len(self.points), dtype=bool)
        for block in self.cells.values():
            used[block] = True
        return used

    def facets(self, kind: str) -> tuple[Array, Array]:
        """Every cell's facets of this type, and the cell of each. An inner facet comes twice."""
        facets, owners = [], []
        for name, block, first in numbered_blocks(self.cells):
            if sides := ELEMENTS[name].facets.get(kind):
                facets.append(np.take(block, sides, axis=1).reshape(-1, SIZES[kind]))
                owners.append(np.repeat(np.arange(first, first + len(block), dtype=np.int32), len(sides)))
        return stacked(facets), np.concatenate(owners)

    @cached_property
    def outer(self) -> Blocks:
        """The facets that belong to one cell only."""
        if isinstance(self.known_outer, np.ndarray):
            return {self.facet_type: self.known_outer}
        return self.known_outer or find_walls(self.cells, len(self.points)).blocks()

    @property
    def outer_facets(self) -> Array:
        return self.outer[self.facet_type]

    def cells_beside(self, entities: Array) -> Array:
        """A cell that each facet belongs to; for an edge or a vertex, a cell at its first node."""
        at_node = np.zeros(len(self.points), dtype=np.int64)
        for _, block, first in numbered_blocks(self.cells):
            at_node[block] = np.arange(first, first + len(block))[:, None]
        beside = at_node[entities[:, 0]]
        for kind in self.facet_types:
            if entities.shape[1] == SIZES[kind]:
                facets, owners = self.facets(kind)
                twins = first_equal(np.concatenate([facets, entities]))[len(facets) :]
                found = twins < len(facets)
                beside[found] = owners[twins[found]]
        return beside

    def span_of(self, name: str, warnings: list[str]) -> Blocks:
        """The first-order cells, facets, edges and vertices that the node list `name` stands for."""
        if (known := self.node_lists[name]) is not None:
            return known
        blocks, doubt = spanned(self.points, self.cells, self.outer, self.boundaries[name]["vertex"].ravel())
        if doubt is not None:
            warnings.append(
                f"The boundary {name!r} is a list of nodes that holds all corners of a cell or a side "
                f"near {doubt}, so it is not clear which new nodes there belong to it. The short way across "
                "is left out. To be sure, give the boundary as facets."
            )
        return blocks


def refuse_cell_type(name: str) -> InputError:
    return InputError(
        f"Cells of type {name} are not supported. Mesh with triangles, quadrilaterals, tetrahedra or "
        "hexahedra of first or second order, or with prisms and pyramids of first order (in Gmsh: "
        "Mesh.ElementOrder)."
    )


def checked_grid(
    points: Array,
    cells: Blocks,
    regions: dict[str, Array],
    boundaries: dict[str, Blocks],
    isolated: Collection[str] = (),
) -> Grid:
    """Check cells of one dimension, drop a constant z in 2D, and merge cells that are listed twice.

    A boundary's vertices are a list of nodes, unless `isolated` names it: then they are single points.
    """
    if not (sound := np.abs(points) < _FARTHEST).all():
        node = sound.all(axis=1).argmin()
        raise InputError(
            f"Node {node} (from 0) is at {format_point(points[node])}. Make that finite and below 1e30."
        )
    for block in (*cells.values(), *(part for parts in boundaries.values() for part in parts.values())):
        if block.size and not 0 <= block.min() <= block.max() < len(points):
            stray = block.min() if block.min() < 0 else block.max()
            raise InputError(
                f"There is no node {stray}: the {len(points)} nodes count from 0. Correct the cells."
            )
    if len({of_order(name, 1) == name for name in cells}) > 1:
        raise InputError(f"Cells of types {' and '.join(cells)} cannot share a mesh. Give all one order.")
    grid = Grid(points, {name: stacked([block]) for name, block in cells.items()}, regions)
    _flatten(grid)
    if any(CELL_TYPES[name].completed for name in cells):
        grid = _completed(grid)
    _merge_repeated_cells(grid)
    mirrored = check_cells(grid.points, grid.cells, grid.warnings)
    if grid.order == 2:
        check_middles(grid.points, grid.cells)
    walls = find_walls(grid.cells, len(grid.points), mirrored)
    grid.warnings += check_conformity(grid.points, grid.cells, walls)
    grid.known_outer = walls.blocks()
    grid.node_lists = {
        name: None for name, parts in boundaries.items() if "vertex" in parts and name not in isolated
    }
    _add_boundaries(grid, boundaries)
    return grid


def _flatten(grid: Grid) -> None:
    dim = DIMENSIONS[next(iter(grid.cells))]
    if grid.dim < dim:
        raise InputError(
            f"The cells are {dim}D but the nodes have {grid.dim} coordinates. Add the missing one."
        )
    if grid.dim > dim:
        used = grid.points[grid.used]
        slack = _OFF_PLANE * np.ptp(used, axis=0).max()
        if np.ptp(used[:, 2]) > slack:
            raise InputError(
                "The mesh is a surface that does not lie in a plane of constant z. Turn a flat mesh into the "
                "x-y plane. For a solid, mesh its volume (in Gmsh: -3, and add a Physical Volume)."
            )
        if abs(used[0, 2]) > slack:
            grid.warnings.append(f"The mesh lies in the plane z = {used[0, 2]:g}; z is taken as 0.")
    grid.points = np.ascontiguousarray(grid.points[:, :dim], dtype=np.float64)


def _completed(grid: Grid) -> Grid:
    """With the nodes that quad8 and hexahedron20 cells lack. The cells keep their shapes."""
    filled, middles = fill_lattices(len(grid.points), list(grid.cells.items()))
    points = middles.extended(grid.points)
    for name, whole in zip(grid.cells, filled, strict=True):
        complete_serendipity(points, name, whole, middles.old)
    names = [CELL_TYPES[name].completed or name for name in grid.cells]
    # Cells move if the mesh had both a type and its completion.
    order = np.argsort(
        np.repeat([names.index(name) for name in names], list(map(len, filled))), kind="stable"
    )
    numbers = np.argsort(order)
    regions = {name: numbers[members] for name, members in grid.regions.items()}
    return Grid(points, joined_blocks(zip(names, filled, strict=True)), regions, warnings=grid.warnings)


def _merge_repeated_cells(grid: Grid) -> None:
    """Gmsh 2.2 lists a cell once for each of its groups."""
    first = np.concatenate([first_equal(block) + start for _, block, start in numbered_blocks(grid.cells)])
    kept = first == np.arange(len(first))
    if not kept.all():
        numbers = (np.cumsum(kept) - 1)[first]
        grid.cells = {n: b[kept[start : start + len(b)]] for n, b, start in numbered_blocks(grid.cells)}
        grid.regions = {name: np.unique(numbers[members]) for name, members in grid.regions.items()}


def _add_boundaries(grid: Grid, boundaries: dict[str, Blocks]) -> None:
    """Whatever their order, they get the cells' own nodes between their corners."""
    grid.boundaries = {
        name: joined_blocks(corners_of(*block) for block in parts.items())
        for name, parts in boundaries.items()
    }
    if grid.order == 1 or not boundaries:
        return
    grid.node_lists = {name: grid.span_of(name, grid.warnings) for name in grid.node_lists}
    parts = [*grid.boundaries.values(), *(blocks or {} for blocks in grid.node_lists.values())]
    blocks = [block for part in parts for block in part.items()]
    filled, middles = fill_lattices(len(grid.points), blocks, list(grid.cells.items()))
    if middles.total > middles.old:  # of a part that is no side of a cell, and is refused if it is used
        grid.points = middles.extended(grid.points)
        vars(grid).pop("used", None)
    rows = iter(filled)
    raised = [{str(of_order(kind, 2)): next(rows) for kind in part} for part in parts]
    grid.boundaries = dict(zip(boundaries, raised, strict=False))
    for name, span in zip(grid.node_lists, raised[len(boundaries) :], strict=True):
        grid.boundaries[name]["vertex"] = nodes_in(span)
