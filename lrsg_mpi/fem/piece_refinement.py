"""Refining one process's piece of a mesh, with the numbers that the whole refined mesh would have."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.elements import of_order
from lrsg_mpi.fem.lattice import SPAN_WIDTHS, fill_lattices, shape_of
from lrsg_mpi.fem.mesh_piece import Piece, ask
from lrsg_mpi.fem.orders import with_order
from lrsg_mpi.fem.refinement import best_turned, refined, refined_counts
from lrsg_mpi.fem.topology import Blocks, first_equal


def refined_piece(group: Group, piece: Piece) -> Piece:
    """The piece with every edge halved. Its cell data follow. Collective."""
    transfer, counts = refined(piece.grid), refined_counts(piece.cell_counts)
    rows = {kind: _rows_of_children(piece, str(of_order(kind, 1))) for kind in counts}
    data = {name: values[transfer.parents] for name, values in piece.cell_data.items()}
    fine = Piece(transfer.grid, piece.nodes, rows, piece.node_count, counts, data)
    if piece.grid.order == 2:
        fine.nodes, fine.node_count = _numbered(group, fine, fine.grid.cells, len(fine.grid.points))
    else:
        cells = best_turned(piece.grid.points, piece.grid.cells)
        lattices = dict(zip(cells, fill_lattices(len(piece.nodes), list(cells.items()))[0], strict=True))
        fine.nodes, fine.node_count = _numbered(group, piece, lattices, len(fine.grid.points))
    return fine


def raised_piece(group: Group, piece: Piece) -> Piece:
    """Collective. The piece in second order."""
    transfer = with_order(piece.grid, 2)
    cells = transfer.grid.cells
    rows, counts = zip(*((piece.rows[name], count) for name, count in piece.cell_counts.items()), strict=True)
    raised = Piece(
        transfer.grid,
        piece.nodes,
        dict(zip(cells, rows, strict=True)),
        piece.node_count,
        dict(zip(cells, counts, strict=True)),
        piece.cell_data,
    )
    raised.nodes, raised.node_count = _numbered(group, raised, cells, len(raised.grid.points))
    return raised


def _rows_of_children(piece: Piece, kind: str) -> Array:
    rows, first = [], 0
    for name, count in piece.cell_counts.items():
        brood = len(shape_of(name).children.get(kind, ()))
        rows.append((first + brood * piece.rows[name][:, None].astype(np.int64) + np.arange(brood)).ravel())
        first += brood * count
    return np.concatenate(rows)


def _numbered(group: Group, piece: Piece, lattices: Blocks, local_nodes: int) -> tuple[Array, int]:
    """The whole mesh's numbers of the piece's nodes, those after `piece.nodes` included, and their total.

    `fill_lattices` numbers new nodes as they first appear, so a node's number is the rank of its first seat.
    """
    old, total = len(piece.nodes), piece.node_count
    numbers = np.concatenate([piece.nodes, np.zeros(local_nodes - old, dtype=np.int64)])
    for width in SPAN_WIDTHS:
        seats = 0
        claims = np.full((local_nodes, 1 + width), np.iinfo(np.int64).max)  # a seat, then the corners
        for name, block in lattices.items():
            for point in shape_of(name).new_points:
                if len(span := shape_of(name).spans[point]) == width:
                    np.minimum.at(claims[:, 0], block[:, point], seats + piece.rows[name].astype(np.int64))
                    claims[block[:, point], 1:] = numbers[block[:, span]]
                    seats += piece.cell_counts[name]
        if seats:
            new = old + np.flatnonzero(claims[old:, 0] < seats)
            ranks, count = _ranks(group, claims[new], seats)
            numbers[new] = total + ranks
            total += count
    return numbers, total


def _ranks(group: Group, claims: Array, seats: int) -> tuple[Array, int]:
    """Each claimed node's rank among all by its first seat on any process, and how many there are."""
    count = 0

    def first_seats(asked: Array) -> Array:
        twins, firsts = first_equal(asked[:, 1:]), asked[:, 0].copy()
        np.minimum.at(firsts, twins, asked[:, 0])
        return firsts[twins]

    def ranks(asked: Array) -> Array:
        nonlocal count
        distinct, places = np.unique(asked, return_inverse=True)
        offsets = group.offsets(len(distinct))
        count = int(offsets[-1])
        return offsets[group.rank] + places

    firsts = ask(group, claims[:, 1:].min(axis=1) % group.size, claims, first_seats)
    return ask(group, firsts * group.size // seats, firsts, ranks), count
