"""Handing each process the cells around its own nodes."""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.graph_partition import partition_graph
from lrsg_mpi.fem.grid import Blocks, numbered_blocks
from lrsg_mpi.fem.space import Space
from lrsg_mpi.fem.topology import by_lowest_node, neighbours, row_extreme, stacked


class Layout:
    """Which process owns each node of a whole mesh. It exists on rank 0 only."""

    def __init__(self, points: Array, cells: Blocks, fixed: Array, parts: int, *, banded: bool) -> None:
        """`fixed` is a mask of the nodes."""
        self.points, self.cells = points, cells
        free = np.flatnonzero(~fixed)
        compact = np.full(len(points), len(free), dtype=np.int32)
        compact[free] = np.arange(len(free))
        every = np.take(compact, stacked(cells.values()))
        indptr, indices = neighbours(every, range(len(free)), len(free))
        graph = sp.csr_matrix((np.ones(len(indices), dtype=np.int8), indices, indptr), shape=(len(free),) * 2)
        order, self.offsets = partition_graph(graph, parts, banded=banded)
        self.nodes = np.concatenate([free[order], np.flatnonzero(fixed)])
        self.numbers = np.empty(len(points), dtype=np.int32)
        self.numbers[self.nodes] = np.arange(len(points))
        at_fixed = stacked(cells.values())[row_extreme(np.maximum, every) == len(free)]
        self.owners = self._owners(fixed, at_fixed)
        self.floating = _floating_pieces(graph, free, compact[at_fixed], len(points))
        self._members = {name: self._cells_by_owner(block) for name, block in cells.items()}

    def _owners(self, fixed: Array, at_fixed: Array) -> Array:
        owners = np.zeros(len(fixed), dtype=np.int32)
        owners[self.nodes[: self.offsets[-1]]] = np.repeat(
            np.arange(len(self.offsets) - 1), np.diff(self.offsets)
        )
        # A fixed node goes where one of its cells goes anyway.
        beside = np.broadcast_to(owners[at_fixed].max(axis=1, keepdims=True), at_fixed.shape)
        np.maximum.at(owners, at_fixed[fixed[at_fixed]], beside[fixed[at_fixed]])
        return owners

    def _cells_by_owner(self, block: Array) -> list[Array]:
        parts = len(self.offsets) - 1
        if parts == 1:
            return [np.arange(len(block))]
        starts = np.arange(0, block.size + 1, block.shape[1])
        touches = np.ones(block.size, dtype=np.int8), np.take(self.owners, block).ravel(), starts
        by_owner = sp.csr_matrix(touches, shape=(len(block), parts)).tocsc()
        by_owner.sum_duplicates()
        return np.split(by_owner.indices, by_owner.indptr[1:-1])

    def arrays_for(
        self, rank: int, node_data: Mapping[str, Array], cell_data: Mapping[str, Array]
    ) -> Iterator[Array]:
        """What `scatter_parts` sends to process `rank`."""
        blocks = [np.take(block, self._members[name][rank], axis=0) for name, block in self.cells.items()]
        present = self.owners == rank
        for block in blocks:
            present[block] = True
        numbers = np.flatnonzero(present[self.nodes])
        nodes = self.nodes[numbers]
        local = np.empty(len(self.points), dtype=np.int32)
        local[nodes] = np.arange(len(nodes))
        cells = np.concatenate(
            [self._members[name][rank] + first for name, _, first in numbered_blocks(self.cells)]
        )
        yield from (self.offsets, numbers, nodes, self.owners[nodes] == rank, self.points[nodes])
        yield from (np.take(local, block) for block in blocks)
        yield from (values[nodes] for values in node_data.values())
        yield from (values[cells] for values in cell_data.values())


def _floating_pieces(graph: sp.csr_matrix, free: Array, at_fixed: Array, nodes: int) -> Array:
    """A number for each connected piece that touches no fixed node, at its nodes; -1 elsewhere."""
    # For a symmetric graph the strong components are the same, and need no transpose.
    count, pieces = connected_components(graph, connection="strong")
    floats = np.ones(count, dtype=bool)
    floats[pieces[at_fixed[at_fixed < len(free)]]] = False
    labels = np.full(nodes, -1, dtype=np.int32)
    labels[free] = np.where(floats, np.cumsum(floats) - 1, -1)[pieces]
    return labels


def scatter_parts(
    group: Group, layout: Layout | None, node_data: Mapping[str, Array], cell_data: Mapping[str, Array]
) -> Space:
    """Collective. Only rank 0's arguments are used."""
    names = None if layout is None else [list(layout.cells), list(node_data), list(cell_data)]
    cell_types, node_names, cell_names = group.allgather(names)[0]
    if layout is None:
        arrays = [group.receive(0) for _ in range(5 + len(cell_types) + len(node_names) + len(cell_names))]
    else:
        for rank in range(1, group.size):
            for array in layout.arrays_for(rank, node_data, cell_data):
                group.send(array, rank)
        arrays = list(layout.arrays_for(0, node_data, cell_data))
    offsets, numbers, nodes, owned, points, *rest = arrays
    cells = dict(zip(cell_types, rest, strict=False))
    data = dict(zip([*node_names, *cell_names], rest[len(cell_types) :], strict=True))
    # Cells in the order of their rows keep the assembly in the cache.
    orders = []
    for name, block, first in list(numbered_blocks(cells)):
        order = by_lowest_node(block, len(nodes))
        cells[name] = np.take(block, order, axis=0)
        orders.append(first + order)
    start, stop, unknowns = np.searchsorted(numbers, offsets[[group.rank, group.rank + 1, -1]]).tolist()
    by_node = {name: data[name] for name in node_names}
    by_cell = {name: data[name][np.concatenate(orders)] for name in cell_names}
    return Space(numbers, nodes, owned, points, cells, range(start, stop), unknowns, by_node, by_cell)
