"""The rows that each process solves for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.graph_partition import partition_graph
from lrsg_mpi.systems.terms import joint_pattern


@dataclass(frozen=True)
class Shares:
    """A new numbering of the rows that rank 0 holds, or the caller's own layout. All here is collective."""

    group: Group
    nodes: Array  # the user's number of each of this process's rows
    parts: Sequence[Array] | None = None  # on rank 0, every process's; None where the layout stays

    @classmethod
    def as_given(cls, offsets: Array, group: Group) -> "Shares":
        """Each process keeps its rows."""
        return cls(group, np.arange(*offsets[group.rank : group.rank + 2]))

    @classmethod
    def by_graph(cls, matrices: Sequence[sp.csr_matrix], components: int, group: Group) -> "Shares":
        """Parts that few couplings cross. The components of a node stay together, and in order."""
        parts: list[Array] = []
        with group.together():
            if group.is_root:
                by_node = _node_parts(joint_pattern(matrices), components, group.size)
                parts = [(components * nodes[:, None] + np.arange(components)).ravel() for nodes in by_node]
        return cls(group, group.scatter(parts.__getitem__), parts)

    def table(self, values: Array) -> Array:
        """This process's rows of a table in the user's layout."""
        parts = self.parts
        return values if parts is None else self.group.scatter(lambda rank: values[parts[rank]])

    def matrices(self, given: Sequence[sp.csr_matrix]) -> Sequence[sp.csr_matrix]:
        """This process's rows of matrices in the user's layout, with the columns numbered as the rows are."""
        if self.parts is None:
            return given
        if not self.group.is_root:
            arrays = ([self.group.receive(0) for _ in range(3)] for _ in given)
            return [sp.csr_matrix(tuple(a), (len(self.nodes), given[0].shape[1])) for a in arrays]
        numbers = np.argsort(np.concatenate(self.parts)).astype(given[0].indices.dtype)
        for rank, rows in enumerate(self.parts[1:], 1):
            for part in (_renumbered(matrix[rows], numbers) for matrix in given):
                for array in (part.data, part.indices, part.indptr):
                    self.group.send(array, rank)
        return [_renumbered(matrix[self.nodes], numbers) for matrix in given]


def _renumbered(rows: sp.csr_matrix, numbers: Array) -> sp.csr_matrix:
    matrix = sp.csr_matrix((rows.data, numbers[rows.indices], rows.indptr), rows.shape)
    matrix.sort_indices()
    return matrix


def _node_parts(pattern: sp.csr_matrix, components: int, count: int) -> list[Array]:
    if components > 1:
        blocks = pattern.tobsr((components, components))
        size = len(blocks.indptr) - 1
        pattern = sp.csr_matrix(
            (np.ones(len(blocks.indices), bool), blocks.indices, blocks.indptr), (size,) * 2
        )
    # Dirichlet nodes will be no work, so they must not count in the balance.
    is_coupled = np.diff(pattern.indptr) > 1
    coupled, alone = np.flatnonzero(is_coupled), np.flatnonzero(~is_coupled)
    graph = pattern[coupled][:, coupled] if len(alone) else pattern
    order, offsets = partition_graph(graph + graph.T, count)
    shares = zip(np.split(coupled[order], offsets[1:-1]), np.array_split(alone, count), strict=True)
    return [np.concatenate(pair) for pair in shares]
