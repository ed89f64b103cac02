"""A whole mesh in memory, and the checks that make it fit for assembly."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import DIMENSIONS, ELEMENTS, SIZES
from lrsg_mpi.fem.geometry import chunks, map_gradients
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.fem.topology import first_equal, stacked

Blocks = dict[str, Array]  # node numbers, by meshio's cell type

_FARTHEST = 1e30  # so that products of coordinates do not overflow
_FLAT = 1e-10  # the sine of the smallest angle that a cell may have
_OFF_PLANE = 1e-7  # relative to the mesh's extent


def numbered_blocks(cells: Mapping[str, Array]) -> Iterator[tuple[str, Array, int]]:
    """Each cell type, its block, and the number of its first cell: cells are numbered block by block."""
    first = 0
    for name, block in cells.items():
        yield name, block, first
        first += len(block)


@dataclass
class Grid:
    points: Array
    cells: Blocks
    regions: dict[str, Array] = field(default_factory=dict)  # cell numbers
    boundaries: dict[str, Blocks] = field(default_factory=dict)  # facets, or else edges and vertices
    banded: bool = False  # neighbouring nodes have close numbers
    warnings: list[str] = field(default_factory=list)
    known_outer: Array | None = None  # spares the search for `outer_facets`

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
        if self.known_outer is not None:
            return {self.facet_type: self.known_outer}
        outer = {}
        for kind in self.facet_types:
            facets = self.facets(kind)[0]
            counts = np.bincount(first_equal(facets), minlength=len(facets))
            if counts.max() > 2:
                centre = format_point(self.points[facets[counts.argmax()]].mean(axis=0))
                raise InputError(
                    f"Cells overlap near {centre}: {counts.max()} share a side. Mesh that part again."
                )
            if (counts == 1).any():
                outer[kind] = facets[counts == 1]
        return outer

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


def refuse_cell_type(name: str) -> InputError:
    return InputError(
        f"Cells of type {name} are not supported. Mesh with first-order triangles, quadrilaterals, "
        "tetrahedra or hexahedra (in Gmsh: Mesh.ElementOrder = 1, and no prisms or pyramids)."
    )


def checked_grid(
    points: Array, cells: Blocks, regions: dict[str, Array], boundaries: dict[str, Blocks]
) -> Grid:
    """Check cells of one dimension, drop a constant z in 2D, and merge cells that are listed twice."""
    if len(cells) > 1 and DIMENSIONS[next(iter(cells))] == 3:
        raise InputError("Tetrahedra and hexahedra cannot share a mesh. Mesh with one of the two.")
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
    grid = Grid(points, {name: stacked([block]) for name, block in cells.items()}, regions)
    grid.boundaries = {
        name: {kind: stacked([block]) for kind, block in parts.items()} for name, parts in boundaries.items()
    }
    _flatten(grid)
    _merge_repeated_cells(grid)
    _refuse_degenerate_cells(grid)
    _warn_of_coincident_nodes(grid)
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


def _merge_repeated_cells(grid: Grid) -> None:
    """Gmsh 2.2 lists a cell once for each of its groups."""
    first = np.concatenate([first_equal(block) + start for _, block, start in numbered_blocks(grid.cells)])
    kept = first == np.arange(len(first))
    if not kept.all():
        numbers = (np.cumsum(kept) - 1)[first]
        grid.cells = {n: b[kept[start : start + len(b)]] for n, b, start in numbered_blocks(grid.cells)}
        grid.regions = {name: np.unique(numbers[members]) for name, members in grid.regions.items()}


def _refuse_degenerate_cells(grid: Grid) -> None:
    for name, block, first in numbered_blocks(grid.cells):
        element = ELEMENTS[name]
        places = element.centre if element.is_simplex else np.vstack([element.centre, element.corners])
        reference = element.shape_functions(places)[1]
        for chunk in chunks(len(block), len(places)):
            sines = map_gradients(grid.points, block[chunk], reference)[2]
            bad = np.abs(sines[:, 0]) <= _FLAT
            if not element.is_simplex:
                # A straight angle at a corner does no harm; a fold or a repeated node does.
                bad |= (sines * np.sign(sines[:, :1]) < -_FLAT).any(axis=1)
                bad |= (np.diff(np.sort(block[chunk], axis=1), axis=1) == 0).any(axis=1)
            if bad.any():
                cell = chunk.start + bad.argmax()
                corners = ", ".join(format_point(point) for point in grid.points[block[cell]])
                raise InputError(
                    f"Cell {first + cell} (from 0), a {name} with the corners {corners}, is degenerate: "
                    "it is flat, folded or not convex. Check its nodes' order, or mesh that part again."
                )


def _warn_of_coincident_nodes(grid: Grid) -> None:
    points = grid.points[grid.used]
    lattice = np.rint((points - points.min(axis=0)) * (1e12 / np.ptp(points, axis=0).max()))
    # Sorting one hash of the coordinates is far cheaper than sorting the rows.
    codes = lattice.astype(np.int64) @ np.array([1, 0x5851F42D4C957F2D, 0x2545F4914F6CDD1D])[: grid.dim]
    ordered = np.sort(codes)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        where = format_point(points[np.argmax(codes == repeated[0])])
        grid.warnings.append(
            f"{len(repeated)} nodes of the mesh lie on other nodes, such as at {where}, so the cells "
            "there are not joined. Unless that is a slit, merge them (in Gmsh: Coherence)."
        )
