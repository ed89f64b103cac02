"""From each process's piece of a mesh to its part of the finite element space."""

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.graph_partition import banded_order
from lrsg_mpi.fem.mesh_piece import BODIES, OWNERS, Piece, ask
from lrsg_mpi.fem.space import CELL_NUMBERS, FLOATING, Space
from lrsg_mpi.fem.topology import by_lowest_node, neighbours, numbered_blocks, stacked


def space_of(group: Group, piece: Piece, fixed: Array) -> Space:
    """`fixed` holds the whole mesh's numbers of all fixed nodes. Collective.

    A node belongs to the lowest process among those of its cells.
    """
    owned = np.ones(len(piece.nodes), dtype=bool)
    if group.size > 1:
        owners = piece.cell_data[OWNERS]
        owned = (piece.nodes_of(owners == group.rank) | ~piece.grid.used) & ~piece.nodes_of(
            owners < group.rank
        )
        piece, kept = piece.around(owned)
        owned = owned[kept]
    is_fixed = np.isin(piece.nodes, fixed)
    rows = _in_banded_order(piece, np.flatnonzero(owned & ~is_fixed))
    held = np.flatnonzero(owned & is_fixed)
    offsets = group.offsets(len(rows))
    numbers = np.full(len(owned), -1, dtype=np.int32)
    numbers[rows] = offsets[group.rank] + np.arange(len(rows))
    numbers[held] = offsets[-1] + group.offsets(len(held))[group.rank] + np.arange(len(held))
    if group.size > 1:
        _number_ghosts(group, piece, numbers)
        order = np.argsort(numbers, kind="stable")
    else:
        order = np.concatenate([rows, held])
    local = np.empty(len(order), dtype=np.int32)
    local[order] = np.arange(len(order))

    # Cells in the order of their rows keep the assembly in the cache.
    cells, turns = {}, []
    for name, block, first in numbered_blocks(piece.grid.cells):
        renumbered = np.take(local, block)
        turn = by_lowest_node(renumbered, len(order))
        cells[name] = np.take(renumbered, turn, axis=0)
        turns.append(first + turn)
    turn, numbers = np.concatenate(turns), numbers[order]
    node_data = piece.node_data | {FLOATING: _floating_bodies(group, piece, is_fixed)}
    cell_data = {name: values for name, values in piece.cell_data.items() if name not in (OWNERS, BODIES)}
    cell_data[CELL_NUMBERS] = piece.cell_numbers.astype(np.int32)
    start, stop, unknowns = np.searchsorted(numbers, offsets[[group.rank, group.rank + 1, -1]]).tolist()
    return Space(
        numbers,
        piece.nodes[order],
        owned[order],
        np.take(piece.grid.points, order, axis=0),
        cells,
        range(start, stop),
        unknowns,
        {name: values[order] for name, values in node_data.items()},
        {name: values[turn] for name, values in cell_data.items()},
    )


def _in_banded_order(piece: Piece, rows: Array) -> Array:
    if piece.grid.banded or not len(rows):
        return rows
    compact = np.full(len(piece.nodes), len(rows), dtype=np.int32)
    compact[rows] = np.arange(len(rows))
    indptr, indices = neighbours(
        np.take(compact, stacked(piece.grid.cells.values())), range(len(rows)), len(rows)
    )
    graph = sp.csr_matrix((np.ones(len(indices), dtype=np.int8), indices, indptr), shape=(len(rows),) * 2)
    return rows[banded_order(graph)]


def _number_ghosts(group: Group, piece: Piece, numbers: Array) -> None:
    """Replace each -1 by the number that the node's owner gave it."""

    def given(asked: Array) -> Array:
        distinct, places = np.unique(asked[:, 0], return_inverse=True)
        known, told = np.empty(len(distinct), dtype=np.int64), asked[:, 1] >= 0
        known[places[told]] = asked[told, 1]
        return known[places]

    _, shared = piece.around(numbers < 0)
    nodes = piece.nodes[shared].astype(np.int64)
    numbers[shared] = ask(group, nodes % group.size, np.column_stack([nodes, numbers[shared]]), given)


def _floating_bodies(group: Group, piece: Piece, is_fixed: Array) -> Array:
    """A number for each connected part that has no fixed node, at its nodes; -1 elsewhere."""
    bodies, labels = piece.cell_data[BODIES], np.full(len(is_fixed), -1, dtype=np.int32)
    count = int(group.max(bodies.max(initial=0))) + 1
    if count == 1:
        labels[piece.grid.used] = 0
    else:
        for _, block, first in numbered_blocks(piece.grid.cells):
            labels[block] = bodies[first : first + len(block), None]
    floats = group.sum(np.bincount(labels[is_fixed] + 1, minlength=count + 1)[1:]) == 0
    return np.append(np.where(floats, np.cumsum(floats) - 1, -1), -1).astype(np.int32)[labels]
