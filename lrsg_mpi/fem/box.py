"""Grids on rectangles and bricks, of which any process can build any part by itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import permutations

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.locate import point_weights
from lrsg_mpi.fem.mesh_piece import BODIES, OWNERS, Piece
from lrsg_mpi.fem.space import Space

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


@dataclass(frozen=True, eq=False)
class Lattice:
    """First-order cells between the nodes of `axes`. Nodes and cells are numbered with x running fastest."""

    axes: tuple[Array, ...]
    cell_type: str

    @classmethod
    def uniform(cls, bounds: Sequence[Sequence[float]], counts: Sequence[int], cell_type: str) -> "Lattice":
        pairs = zip(bounds, counts, strict=True)
        return cls(tuple(np.linspace(low, high, count + 1) for (low, high), count in pairs), cell_type)

    @property
    def shape(self) -> tuple[int, ...]:
        """Nodes along each axis."""
        return tuple(len(axis) for axis in self.axes)

    @property
    def node_count(self) -> int:
        return math.prod(self.shape)

    @property
    def cell_count(self) -> int:
        split = math.factorial(len(self.axes)) if ELEMENTS[self.cell_type].is_simplex else 1
        return split * math.prod(size - 1 for size in self.shape)

    @property
    def bounds(self) -> Array:
        """(2, dim): the lowest and the highest corner."""
        return np.array([[axis[end] for axis in self.axes] for end in (0, -1)])

    def indices(self, nodes: Array) -> tuple[Array, ...]:
        """The position of each node along each axis."""
        return np.unravel_index(nodes, self.shape, order="F")

    def points_of(self, nodes: Array) -> Array:
        """The coordinates (nodes, dim) of these nodes."""
        return np.stack([axis[at] for axis, at in zip(self.axes, self.indices(nodes), strict=True)], axis=1)

    def cells_of(self, numbers: Array) -> Array:
        """The nodes (cells, nodes of a cell) of these cells."""
        first = _lattice_cells(self._numbers([np.arange(2)] * len(self.axes)), self.cell_type).astype(
            np.int32
        )
        cubes, within = np.divmod(numbers, len(first))
        places = np.unravel_index(cubes, np.subtract(self.shape, 1), order="F")
        cells = np.take(first, within, axis=0)
        cells += np.ravel_multi_index(places, self.shape, order="F").astype(np.int32)[:, None]
        return cells

    def grid(self) -> Grid:
        """The whole mesh."""
        numbers = np.arange(self.node_count, dtype=np.int32).reshape(self.shape, order="F")
        sides = {name: facets.astype(np.int32) for name, facets in self._sides().items()}
        return self._with_sides(_points(self.axes), _lattice_cells(numbers, self.cell_type), sides)

    def shell(self) -> tuple[Grid, Array]:
        """The surface alone, as a mesh with sides and no cells, and the number here of each of its nodes."""
        sides = self._sides()
        nodes = np.unique(np.concatenate(list(sides.values())))
        points = self.points_of(nodes)
        compact = {name: np.searchsorted(nodes, facets).astype(np.int32) for name, facets in sides.items()}
        shell = self._with_sides(points, np.empty((0, ELEMENTS[self.cell_type].size), np.int32), compact)
        shell.used = np.ones(len(nodes), dtype=bool)
        return shell, nodes

    def _with_sides(self, points: Array, cells: Array, sides: dict[str, Array]) -> Grid:
        facet_type = ELEMENTS[self.cell_type].facet_type
        boundaries = {name: {facet_type: facets} for name, facets in sides.items()}
        grid = Grid(points, {self.cell_type: cells}, boundaries=boundaries, banded=True)
        grid.outer = {facet_type: np.concatenate(list(sides.values()))}
        return grid

    def _numbers(self, ranges: Sequence[Array]) -> Array:
        """The nodes at these positions along each axis, as a block."""
        strides = np.cumprod([1, *self.shape[:-1]])
        return reduce(np.add.outer, [at * stride for at, stride in zip(ranges, strides, strict=True)])

    def _sides(self) -> dict[str, Array]:
        sides = {}
        for axis, size in enumerate(self.shape):
            for name, end in zip(SIDES[axis], (0, size - 1), strict=True):
                ranges = [np.arange(other) for other in self.shape]
                ranges[axis] = np.array([end])
                numbers = self._numbers(ranges).squeeze(axis)
                sides[name] = _lattice_cells(numbers, ELEMENTS[self.cell_type].facet_type)
        return sides

    def point_weights(self, point: Sequence[float]) -> tuple[Array, Array]:
        """As `locate.point_weights`, without the mesh."""
        whole = Lattice(tuple(axis[[0, -1]] for axis in self.axes), self.cell_type).grid()
        point_weights(whole.points, whole.cells, point)  # refuses a point outside
        ranges = [
            np.searchsorted(axis, coordinate).clip(1, len(axis) - 1) + np.array([-1, 0])
            for axis, coordinate in zip(self.axes, point, strict=False)
        ]
        cell = Lattice(tuple(axis[at] for axis, at in zip(self.axes, ranges, strict=True)), self.cell_type)
        near = cell.grid()
        inside = np.clip(point[: len(self.axes)], *cell.bounds)
        nodes, weights = point_weights(near.points, near.cells, inside)
        return self._numbers(ranges).ravel(order="F")[nodes], weights

    def piece(self, group: Group) -> Piece:
        """This process's block of cells, and one layer around it."""
        counts = np.subtract(self.shape, 1)
        blocks = _blocks_by_axis(counts, group.size)
        block_of = [np.arange(count) * parts // count for count, parts in zip(counts, blocks, strict=True)]
        ranges = []
        for along, own in zip(block_of, np.unravel_index(group.rank, blocks, order="F"), strict=True):
            start, stop = np.searchsorted(along, [own, own + 1])
            ranges.append(np.arange(max(start - 1, 0), min(stop + 1, len(along))))
        corners = [np.append(cubes, cubes[-1] + 1) for cubes in ranges]
        grid = Lattice(tuple(a[at] for a, at in zip(self.axes, corners, strict=True)), self.cell_type).grid()
        split = self.cell_count // int(counts.prod())
        cubes = np.ravel_multi_index(np.ix_(*ranges), counts.tolist(), order="F").ravel(order="F")
        places = np.ix_(*(along[at] for along, at in zip(block_of, ranges, strict=True)))
        owners = np.ravel_multi_index(places, blocks, order="F").ravel(order="F").astype(np.int32)
        return Piece(
            Grid(grid.points, grid.cells, banded=True),
            self._numbers(corners).ravel(order="F"),
            {self.cell_type: (split * cubes[:, None] + np.arange(split)).ravel()},
            self.node_count,
            {self.cell_type: self.cell_count},
            {OWNERS: np.repeat(owners, split), BODIES: np.zeros(grid.cell_count, dtype=np.int32)},
        )

    def space(self, group: Group, fixed: Array) -> Space:
        """This process's run of the rows, in whole layers of cells. `fixed` holds ascending nodes."""
        free_count, layer = self.node_count - len(fixed), self.node_count // self.shape[-1]
        rows = group.share(free_count)
        ends = np.array([rows.start, rows.stop])
        start, stop = (ends + np.searchsorted(fixed - np.arange(len(fixed)), ends, side="right")).tolist()
        start = start if group.rank else 0
        first = min(max(start // layer - 1, 0), self.shape[-1] - 2)
        end = max(min((stop - 1) // layer + 2, self.shape[-1]), first + 2)

        fixed_before, fixed_to_end = np.searchsorted(fixed, [first * layer, end * layer]).tolist()
        own_fixed = fixed[fixed_before:fixed_to_end] - first * layer
        order = np.concatenate([np.delete(np.arange((end - first) * layer), own_fixed), own_fixed])
        local = np.empty(len(order), dtype=np.int32)
        local[order] = np.arange(len(order), dtype=np.int32)
        unknowns, first_row = len(order) - len(own_fixed), first * layer - fixed_before
        numbers: Array = np.arange(len(order), dtype=np.int32 if self.node_count < 2**31 else np.int64)
        numbers[:unknowns] += first_row
        numbers[unknowns:] += free_count + fixed_before - unknowns
        nodes = order + first * layer
        return Space(
            numbers,
            nodes,
            (start <= nodes) & (nodes < stop),
            np.take(_points([*self.axes[:-1], self.axes[-1][first:end]]), order, axis=0),
            {self.cell_type: _lattice_cells(local.reshape(*self.shape[:-1], -1, order="F"), self.cell_type)},
            range(rows.start - first_row, rows.stop - first_row),
            unknowns,
        )


def box_grid(bounds: Sequence[tuple[float, float]], counts: Sequence[int], cell_type: str) -> Grid:
    """A whole uniform mesh."""
    return Lattice.uniform(bounds, counts, cell_type).grid()


def _blocks_by_axis(counts: Array, parts: int) -> list[int]:
    """Each prime factor of `parts`, from the largest down, splits the axis that has the longest blocks."""
    primes, blocks = [], [1] * len(counts)
    for factor in range(2, parts + 1):
        while parts % factor == 0:
            primes.append(factor)
            parts //= factor
    for prime in reversed(primes):
        blocks[int(np.argmax(counts / blocks))] *= prime
    return blocks


def _points(axes: Sequence[Array]) -> Array:
    columns = np.meshgrid(*axes[::-1], indexing="ij", copy=False)[::-1]
    return np.stack(columns, axis=-1).reshape(-1, len(axes))


def _lattice_cells(numbers: Array, cell_type: str) -> Array:
    element = ELEMENTS[cell_type]
    shapes = _kuhn_simplices(element.dim) if element.is_simplex else [np.array(element.corners)]
    columns = []
    for corner in np.concatenate(shapes):
        window = tuple(slice(step, size - 1 + step) for step, size in zip(corner, numbers.shape, strict=True))
        columns.append(numbers[window].ravel(order="F"))
    return np.stack(columns, axis=1).reshape(-1, element.size)


def _kuhn_simplices(dim: int) -> list[Array]:
    """The simplices around a unit cube's diagonal, which fit those of the next cube and of its faces."""
    simplices = []
    for axes in permutations(range(dim)):
        path = np.cumsum([np.zeros(dim, dtype=int), *np.eye(dim, dtype=int)[list(axes)]], axis=0)
        if np.linalg.det(path[1:]) < 0:
            path[[0, 1]] = path[[1, 0]]
        simplices.append(path)
    return simplices
