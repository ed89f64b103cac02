"""Handing each process its piece of a mesh. Rank 0 splits the unrefined mesh, and all refine their own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.graph_partition import owners_of
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.lattice import corners_of, fill_lattices
from lrsg_mpi.fem.mesh_piece import BODIES, OWNERS, Piece
from lrsg_mpi.fem.piece_refinement import raised_piece, refined_piece
from lrsg_mpi.fem.steps import Steps
from lrsg_mpi.fem.topology import (
    bodies_of,
    by_lowest_node,
    first_equal,
    neighbours,
    numbered_blocks,
    row_extreme,
    stacked,
)
from lrsg_mpi.fem.transfer import NamedParts

FEWEST_CELLS = 100  # for each process, before the mesh is split; with fewer the parts are uneven
_WEIGHT_OF_A_NODE = 6  # so that every cell's share of the nodes is a whole number
_OUTER = "\0outer"  # the outer facets go through the refinements as a boundary of this name


def distributed(
    group: Group, grid: Grid | None, steps: Steps, cell_data: dict[str, Array], node_data: dict[str, Array]
) -> Piece:
    """This process's piece of `grid` after the `steps`. Only rank 0's arguments are used. Collective.

    With any steps, there can be no node data, and rank 0's piece has the boundaries, the outer facets and
    the cells along them.
    """
    whole, left = None, steps
    with group.together():
        if group.is_root:
            assert grid is not None
            whole, left = _ready_to_split(grid, steps, group.size, cell_data, node_data)
    left = Steps(*group.from_root(lambda: (left.halvings, left.raised)))
    piece = whole if whole is not None and group.size == 1 else _scattered(group, whole, named=bool(steps))
    del whole
    for _ in range(left.halvings):
        piece = refined_piece(group, piece)
        piece, _ = piece.around(_wanted_nodes(piece, group.rank), named=True)
    if left.raised:
        piece = raised_piece(group, piece)
    if _OUTER in piece.grid.boundaries:
        piece.grid.known_outer = piece.grid.boundaries.pop(_OUTER)
    return piece


def _ready_to_split(
    grid: Grid, steps: Steps, parts: int, cell_data: dict[str, Array], node_data: dict[str, Array]
) -> tuple[Piece, Steps]:
    """The whole mesh with the owners of its cells, after the steps that cannot be left to them."""
    cell_data = cell_data | {BODIES: bodies_of(stacked(grid.cells.values()), len(grid.points))}
    if steps:
        warnings = list(grid.warnings)
        grid = replace(
            grid,
            regions={},
            boundaries=grid.boundaries | {_OUTER: grid.outer},
            node_lists={name: grid.span_of(name, warnings) for name in grid.node_lists},
            warnings=warnings,
        )
        can_wait = parts > 1 and _boundaries_are_sides(grid)
        grid, cell_data, steps = steps.taken(
            grid, cell_data, until=lambda fine: can_wait and fine.cell_count >= FEWEST_CELLS * parts
        )
    if parts > 1:
        cell_data[OWNERS] = _even_in_cells(grid, parts) if steps.halvings else _even_in_nodes(grid, parts)
    return Piece.whole(grid, cell_data, node_data), steps


def _boundaries_are_sides(grid: Grid) -> bool:
    """Any other facet gets new nodes that lie in no cell, which no piece could number."""
    near, _ = Piece.whole(grid, {}, {}).around(_wanted_for_boundaries(grid), named=True)
    cells, nodes = [corners_of(*block) for block in near.grid.cells.items()], len(near.nodes)
    with_parts = fill_lattices(nodes, [*cells, *NamedParts(near.grid).blocks])[1]
    return with_parts.total == fill_lattices(nodes, cells)[1].total


def _wanted_for_boundaries(grid: Grid) -> Array:
    """A mask of the nodes of the boundaries, and of those in no cell."""
    marked = ~grid.used
    for parts in (*grid.boundaries.values(), *(span or {} for span in grid.node_lists.values())):
        for block in parts.values():
            marked[block] = True
    return marked


def _wanted_nodes(piece: Piece, rank: int) -> Array:
    return piece.nodes_of(piece.cell_data[OWNERS] == rank) | _wanted_for_boundaries(piece.grid)


def _even_in_cells(grid: Grid, parts: int) -> Array:
    """Each cell's process, from the graph of the cells that share a facet."""
    pairs = []
    for kind in grid.facet_types:
        facets, cells = grid.facets(kind)
        twins = cells[first_equal(facets[:, : len(ELEMENTS[kind].corners)])]
        pairs.append(np.array([cells, twins])[:, cells != twins])
    ends = np.hstack(pairs)
    half = sp.csr_matrix((np.ones(ends.shape[1], dtype=np.int8), tuple(ends)), shape=(grid.cell_count,) * 2)
    nodes = [round(_WEIGHT_OF_A_NODE / ELEMENTS[name].cells_per_node) for name in grid.cells]
    return owners_of(half + half.T, parts, np.repeat(nodes, [len(block) for block in grid.cells.values()]))


def _even_in_nodes(grid: Grid, parts: int) -> Array:
    """Each cell's process, from the graph of the corners, which has fewer vertices."""
    corners = stacked(corners_of(*block)[1] for block in grid.cells.items())
    present = np.zeros(len(grid.points), dtype=bool)
    present[corners] = True
    count = int(np.count_nonzero(present))
    if count < len(present):
        corners = np.take(np.cumsum(present, dtype=np.int32) - 1, corners)
    indptr, indices = neighbours(corners, range(count), count)
    graph = sp.csr_matrix((np.ones(len(indices), dtype=np.int8), indices, indptr), shape=(count, count))
    # A node goes to the lowest process of its cells, which undoes the choice of the highest here.
    return row_extreme(np.maximum, np.take(owners_of(graph, parts, banded=grid.banded), corners))


def _pieces(whole: Piece, parts: int, *, named: bool) -> Iterator[Piece]:
    """From the last process's down to the first. The cells are sorted once, not once for each."""
    grid, owners, nodes = whole.grid, whole.cell_data[OWNERS], len(whole.nodes)
    lowest, highest = np.full(nodes, parts, dtype=np.int32), np.full(nodes, -1, dtype=np.int32)
    own = []  # of each block, the rows by process
    for _, block, first in numbered_blocks(grid.cells):
        order = by_lowest_node(owners[first : first + len(block), None], parts)
        own.append(np.split(order, np.searchsorted(owners[first + order], range(1, parts))))
    for rank in range(parts):
        for block, rows in zip(grid.cells.values(), own, strict=True):
            highest[np.take(block, rows[rank], axis=0)] = rank
            lowest[np.take(block, rows[parts - 1 - rank], axis=0)] = parts - 1 - rank
    seams = [
        np.flatnonzero(row_extreme(np.logical_or, np.take(lowest < highest, b))) for b in grid.cells.values()
    ]
    along = [np.take(block, rows, axis=0) for block, rows in zip(grid.cells.values(), seams, strict=True)]
    for rank in range(parts - 1, 0, -1):
        marked = np.zeros(nodes, dtype=bool)
        for block, rows in zip(grid.cells.values(), own, strict=True):
            marked[np.take(block, rows[rank], axis=0)] = True
        cells = [
            np.union1d(rows[rank], seam[row_extreme(np.logical_or, np.take(marked, block))])
            for rows, seam, block in zip(own, seams, along, strict=True)
        ]
        yield whole.part(cells, marked)[0]
    kept = _wanted_for_boundaries(grid) if named else ~grid.used
    yield whole.around((lowest == 0) | kept, named=named)[0]


def _scattered(group: Group, whole: Piece | None, *, named: bool) -> Piece:
    def outline() -> tuple[list[tuple[str, int]], int, bool, list[str], list[str]]:
        assert whole is not None
        counts = list(whole.cell_counts.items())
        return counts, whole.node_count, whole.grid.banded, list(whole.cell_data), list(whole.node_data)

    counts, node_count, banded, cell_names, node_names = group.from_root(outline)
    if whole is not None:
        pieces = _pieces(whole, group.size, named=named)
        for rank, piece in zip(range(group.size - 1, 0, -1), pieces, strict=False):
            tables = piece.grid.cells, piece.rows, piece.cell_data, piece.node_data
            for array in (piece.grid.points, piece.nodes, *(a for table in tables for a in table.values())):
                group.send(array, rank)
        return next(pieces)
    points, nodes = group.receive(0), group.receive(0)
    cells, rows, cell_data, node_data = (
        {name: group.receive(0) for name in names}
        for names in (dict(counts), dict(counts), cell_names, node_names)
    )
    return Piece(
        Grid(points, cells, banded=banded), nodes, rows, node_count, dict(counts), cell_data, node_data
    )
