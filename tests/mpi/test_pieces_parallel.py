"""Pieces of a mesh that are refined apart get the numbers of the mesh that is refined whole."""

import numpy as np
import pytest
from mesh_support import FIRST_ORDER, PLAIN, SECOND_ORDER, unit_arrays
from mpi4py import MPI

from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.mesh_piece import Piece
from lrsg_mpi.fem.orders import with_order
from lrsg_mpi.fem.piece_refinement import raised_piece, refined_piece
from lrsg_mpi.fem.refinement import refined

pytestmark = pytest.mark.mpi


def piece_of(whole, group):
    """Scattered cells in any order, some on two processes. The third process has none."""
    random, rows = np.random.default_rng(4), {}
    for name, block in whole.cells.items():
        owners = random.integers(0, min(group.size, 2), (2, len(block)))
        rows[name] = np.flatnonzero((owners == group.rank).any(axis=0))[::-1]
    nodes = np.unique(np.concatenate([whole.cells[name][own].ravel() for name, own in rows.items()]))[::-1]
    local = np.zeros(len(whole.points), dtype=np.int32)
    local[nodes] = np.arange(len(nodes))
    grid = Grid(whole.points[nodes], {name: local[whole.cells[name][own]] for name, own in rows.items()})
    return Piece(grid, nodes, rows, len(whole.points), {name: len(b) for name, b in whole.cells.items()})


@pytest.mark.parametrize("kind", FIRST_ORDER + SECOND_ORDER)
def test_pieces_get_the_numbers_of_the_whole(kind):
    group = group_of(MPI.COMM_WORLD)
    points, cells = unit_arrays(kind)
    whole = Grid(0.1 + 0.7 * points, {name: block.astype(np.int32) for name, block in cells.items()})
    piece = piece_of(whole, group)
    for _ in range(2):
        whole, piece = refined(whole).grid, refined_piece(group, piece)
    if kind in PLAIN:
        whole, piece = with_order(whole, 2).grid, raised_piece(group, piece)
    assert piece.node_count == len(whole.points)
    assert np.allclose(piece.grid.points, whole.points[piece.nodes], rtol=0, atol=1e-14)
    for name, block in whole.cells.items():
        assert np.array_equal(piece.nodes[piece.grid.cells[name]], block[piece.rows[name]])
