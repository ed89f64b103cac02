"""Which cells, facets and nodes belong together. Node numbers are 32-bit throughout."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.jit import kernel

Blocks = dict[str, Array]  # node numbers, by meshio's cell type


def numbered_blocks(cells: Mapping[str, Array]) -> Iterator[tuple[str, Array, int]]:
    """Each cell type, its block, and the number of its first cell: cells are numbered block by block."""
    first = 0
    for name, block in cells.items():
        yield name, block, first
        first += len(block)


def joined_blocks(blocks: Iterable[tuple[str, Array]]) -> Blocks:
    """One block for each cell type, in the order in which the types first come."""
    parts = list(blocks)
    return {name: stacked(rows for kind, rows in parts if kind == name) for name in dict(parts)}


def nodes_in(blocks: Blocks) -> Array:
    """Their distinct nodes, as a block of vertices."""
    return np.unique(np.concatenate([rows.ravel() for rows in blocks.values()]))[:, None]


def stacked(blocks: Iterable[Array]) -> Array:
    """Blocks of cells as one array; narrower cells repeat their last node."""
    parts = list(blocks)
    width = max(part.shape[1] for part in parts)
    wide = [p if p.shape[1] == width else np.pad(p, ((0, 0), (0, width - p.shape[1])), "edge") for p in parts]
    return np.ascontiguousarray(wide[0] if len(wide) == 1 else np.concatenate(wide), dtype=np.int32)


def first_equal(rows: Array) -> Array:
    """For each row, the first row with the same nodes in any order."""
    slots = np.full(1 << (3 * len(rows) // 2 + 1).bit_length(), -1, dtype=np.int32)
    first = np.empty(len(rows), dtype=np.int32)
    _hash_rows(np.array(rows, dtype=np.int32, order="C"), slots, first)
    return first


@kernel
def _hash_rows(rows: Array, slots: Array, first: Array) -> None:
    count, width = rows.shape
    for row in range(count):
        for i in range(1, width):
            for j in range(i, 0, -1):
                low, high = min(rows[row, j - 1], rows[row, j]), max(rows[row, j - 1], rows[row, j])
                rows[row, j - 1], rows[row, j] = low, high
        code = 0
        for i in range(width):
            code = ((code ^ (code >> 17)) + rows[row, i]) * 1_000_000_007 & 0xFFFFFFFF
        first[row] = (code ^ (code >> 15)) & (len(slots) - 1)
    # In a loop of their own, the cache misses of successive rows overlap.
    for row in range(count):
        slot = first[row]
        while slots[slot] >= 0:
            differences = 0
            for i in range(width):
                differences |= rows[slots[slot], i] ^ rows[row, i]
            if differences == 0:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot] = row
        first[row] = slots[slot]


def _cells_by_node(cells: Array, rows: range) -> tuple[Array, Array]:
    """The cells at each node in `rows`, in CSR form."""
    starts = np.zeros(len(rows) + 1, dtype=np.int64)
    np.cumsum(np.bincount(cells.ravel(), minlength=rows.stop)[rows.start : rows.stop], out=starts[1:])
    cells_of = np.empty(starts[-1], dtype=np.int32)
    _list_cells(cells, rows.start, starts[:-1].copy(), cells_of)
    return starts, cells_of


def by_lowest_node(cells: Array, nodes: int) -> Array:
    """The stable order of the cells by their lowest node, in linear time."""
    return _cells_by_node(row_extreme(np.minimum, cells)[:, None].copy(), range(nodes))[1]


def bodies_of(cells: Array, nodes: int) -> Array:
    """For each cell, the number from 0 of the connected part of the mesh that it lies in."""
    roots = np.arange(nodes, dtype=np.int32)
    _join_nodes(cells, roots)
    of_cells = roots[cells[:, 0]]
    present = np.zeros(nodes, dtype=bool)
    present[of_cells] = True
    return (np.cumsum(present, dtype=np.int32) - 1)[of_cells]


@kernel
def _join_nodes(cells: Array, roots: Array) -> None:
    """Union and find. Every node points to a lower one, and at the end to the lowest of its part."""
    for cell in range(len(cells)):
        joined = -1
        for corner in range(cells.shape[1]):
            node = cells[cell, corner]
            while roots[node] != node:
                roots[node] = roots[roots[node]]
                node = roots[node]
            if joined >= 0:
                roots[max(node, joined)] = min(node, joined)
            joined = node if joined < 0 else min(node, joined)
    for node in range(len(roots)):
        roots[node] = roots[roots[node]]


def row_extreme(extreme: np.ufunc, rows: Array) -> Array:
    """Several times faster than a reduction along short rows."""
    result = rows[:, 0].copy()
    for column in rows.T[1:]:
        extreme(result, column, out=result)
    return result


def neighbours(cells: Array, rows: range, columns: int) -> tuple[Array, Array]:
    """The CSR pattern that joins each node in `rows` to the nodes below `columns` of its cells, ascending."""
    starts, cells_of = _cells_by_node(cells, rows)
    indptr = np.zeros(len(rows) + 1, dtype=np.int64)
    # An upper bound: the pages beyond the true length are never touched.
    indices = np.empty(starts[-1] * cells.shape[1], dtype=np.int32)
    _list_neighbours(cells, starts, cells_of, np.full(columns + 1, -1, dtype=np.int32), indptr, indices)
    return indptr, indices[: indptr[-1]].copy()


@kernel
def _list_cells(cells: Array, first_row: int, next_free: Array, cells_of: Array) -> None:
    for cell in range(cells.shape[0]):
        for corner in range(cells.shape[1]):
            row = cells[cell, corner] - first_row
            if 0 <= row < len(next_free):
                cells_of[next_free[row]] = cell
                next_free[row] += 1


@kernel
def _list_neighbours(
    cells: Array, starts: Array, cells_of: Array, seen: Array, indptr: Array, indices: Array
) -> None:
    end, columns = 0, len(seen) - 1
    for row in range(len(starts) - 1):
        first = last = end
        # Copying first and sifting afterwards, without branches, lets the cache misses overlap.
        for entry in range(starts[row], starts[row + 1]):
            for corner in range(cells.shape[1]):
                indices[last] = min(cells[cells_of[entry], corner], columns)
                last += 1
        seen[columns] = row
        for entry in range(first, last):
            node = indices[end] = indices[entry]
            end += seen[node] != row
            seen[node] = row
        for entry in range(first + 1, end):
            node, place = indices[entry], entry
            while place > first and indices[place - 1] > node:
                indices[place] = indices[place - 1]
                place -= 1
            indices[place] = node
        indptr[row + 1] = end
