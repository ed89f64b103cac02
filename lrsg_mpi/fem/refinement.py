"""Uniform refinement: scikit-fem splits the reference cell, and every cell and facet follows that pattern.

Working from the pattern keeps mixed meshes conforming, and keeps named parts of every dimension.
"""

from functools import cache

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.topology import first_equal

_TETRA_TURNS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])


@cache
def _pattern(cell_type: str) -> tuple[list[Array], Array]:
    """The corners whose mean each node of the split cell is, and the children's nodes."""
    if cell_type == "vertex":
        return [np.array([0])], np.array([[0]])
    shape = ELEMENTS[cell_type].shape
    return [np.array(span) for span in shape.spans], np.array(shape.children[cell_type])


def _shortest_diagonal_first(points: Array, tetrahedra: Array) -> Array:
    """The pattern joins the middles of edges 0-1 and 2-3; the shortest such cut keeps the cells' shape."""
    corners = points[tetrahedra] - points[tetrahedra[:, :1]]
    lengths = np.stack(
        [np.square(corners[:, b] - corners[:, c] - corners[:, d]).sum(axis=1) for _, b, c, d in _TETRA_TURNS]
    )
    return np.take_along_axis(tetrahedra, _TETRA_TURNS[lengths.argmin(axis=0)], axis=1)


def refined(grid: Grid) -> Grid:
    """Halve every edge. The old nodes keep their numbers; a cell's children are numbered consecutively."""
    cells = dict(grid.cells)
    if "tetra" in cells:
        cells["tetra"] = _shortest_diagonal_first(grid.points, cells["tetra"])
    parts = [cells, *grid.boundaries.values()]
    blocks = [(name, block) for part in parts for name, block in part.items()]
    parents = [block[:, corners] for name, block in blocks for corners in _pattern(name)[0]]
    points, numbers = _add_nodes(grid.points, parents)
    columns = iter(numbers)

    def split(name: str) -> Array:
        corners, children = _pattern(name)
        nodes = np.stack([next(columns) for _ in corners], axis=1)
        return np.take(nodes, children, axis=1).reshape(-1, children.shape[1])

    fine_cells, *boundaries = ({name: split(name) for name in part} for part in parts)
    brood = 2**grid.dim
    return Grid(
        points,
        fine_cells,
        {
            name: (brood * members[:, None] + np.arange(brood)).ravel()
            for name, members in grid.regions.items()
        },
        dict(zip(grid.boundaries, boundaries, strict=True)),
        warnings=grid.warnings,
    )


def _add_nodes(points: Array, parents: list[Array]) -> tuple[Array, list[Array]]:
    """Add one node at the mean of each distinct set of parents, and say which node each set has."""
    numbers = [group[:, 0] for group in parents]
    added = [points]
    for width in (2, 4, 8):
        chosen = [index for index, group in enumerate(parents) if group.shape[1] == width]
        if chosen:
            rows = np.concatenate([parents[index] for index in chosen])
            first = first_equal(rows)
            new = first == np.arange(len(rows))
            nodes = (sum(map(len, added)) + np.cumsum(new) - 1)[first].astype(np.int32)
            added.append(points[rows[new]].mean(axis=1))
            ends = np.cumsum([len(parents[index]) for index in chosen])
            for index, part in zip(chosen, np.split(nodes, ends[:-1]), strict=True):
                numbers[index] = part
    return np.concatenate(added), numbers
