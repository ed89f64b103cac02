"""Points in a mesh that only exists in pieces."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.inverse_map import cells_around
from lrsg_mpi.fem.locate import checked_point, interpolation_matrix
from lrsg_mpi.fem.mesh_piece import Piece
from lrsg_mpi.fem.topology import numbered_blocks

_SLACK = 0.25  # the points are known to be in the mesh, and the cell that one lies deepest in wins

Point = tuple[float, ...]


def weights_in_pieces(
    group: Group, coarse: Grid | None, piece: Piece, points: Sequence[Point]
) -> dict[Point, tuple[Array, Array]]:
    """The nodes and weights, as of `locate.point_weights`, of those `points` that lie in the mesh.

    A piece cannot tell its cut from a wall, so rank 0 decides on the `coarse` mesh, from which the pieces
    were refined, what is inside, and moves points onto curved walls. Collective.
    """
    if not points:
        return {}
    numbers, targets = group.decide(lambda: _moved_inside(coarse, points))
    hits = cells_around(piece.grid.points, piece.grid.cells, targets, _SLACK).best()
    found: list[tuple[float, int, list[int], list[float]]] = []
    for name, block, first in numbered_blocks(piece.grid.cells):
        own = hits.only((hits.cells >= first) & (hits.cells < first + len(block)))
        if len(own.cells):
            weights, nodes = (
                ELEMENTS[name].shape_functions(own.places)[0],
                piece.nodes[block[own.cells - first]],
            )
            found += zip(
                *(a.tolist() for a in (own.depths, numbers[own.targets], nodes, weights)), strict=True
            )
    deepest_last = sorted(hit for hits in group.allgather(found) for hit in hits)
    return {
        points[number]: (np.array(nodes), np.array(weights)) for _, number, nodes, weights in deepest_last
    }


def _moved_inside(grid: Grid | None, points: Sequence[Point]) -> list[Array]:
    """The numbers of the points that are in the mesh, and where."""
    assert grid is not None
    targets = np.full((len(points), grid.dim), np.nan)
    for target, point in zip(targets, points, strict=True):
        with suppress(InputError):
            target[:] = checked_point(point, grid.dim)
    matrix, found = interpolation_matrix(grid.points, grid.cells, targets, "skip")
    entries = matrix.tocoo()  # summing differences keeps the digits of map coordinates
    np.add.at(targets, entries.row, entries.data[:, None] * (grid.points[entries.col] - targets[entries.row]))
    return [np.flatnonzero(found), targets[found]]
