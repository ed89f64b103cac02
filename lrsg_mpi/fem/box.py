"""Uniform grids on rectangles and bricks."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.grid import Grid

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))


def box_grid(bounds: Sequence[tuple[float, float]], counts: Sequence[int], cell_type: str) -> Grid:
    """Nodes and cells are numbered with x running fastest, then y."""
    axes = [np.linspace(low, high, count + 1) for (low, high), count in zip(bounds, counts, strict=True)]
    points = np.stack([axis.ravel(order="F") for axis in np.meshgrid(*axes, indexing="ij")], axis=1)
    numbers = np.arange(len(points), dtype=np.int32).reshape([len(axis) for axis in axes], order="F")
    facet_type = ELEMENTS[cell_type].facet_type
    sides = {
        name: _lattice_cells(np.take(numbers, end, axis=axis), facet_type)
        for axis in range(len(axes))
        for name, end in zip(SIDES[axis], (0, -1), strict=True)
    }
    return Grid(
        points,
        {cell_type: _lattice_cells(numbers, cell_type)},
        boundaries={name: {facet_type: facets} for name, facets in sides.items()},
        banded=True,
        known_outer=np.concatenate(list(sides.values())),
    )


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
