"""One process's piece of a mesh, and how processes ask each other about the nodes that they share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.topology import Blocks, numbered_blocks, row_extreme

# Cell data that every piece has.
OWNERS = "cell-owners"  # the process of each cell
BODIES = "cell-bodies"  # the number of the connected part of the mesh that it lies in


@dataclass
class Piece:
    """A process's own cells and at least all that touch them. Process 0 also has the nodes in no cell.

    Every piece has a block for each of the mesh's cell types, in the mesh's order, even if it is empty. Its
    boundaries are sides of its cells, and the spans of its node lists come from the whole mesh.
    """

    grid: Grid
    nodes: Array  # the whole mesh's number of each node
    rows: dict[str, Array]  # each cell's row in the whole mesh's block
    node_count: int  # this and the next are the whole mesh's
    cell_counts: dict[str, int]
    cell_data: dict[str, Array] = field(default_factory=dict)
    node_data: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def whole(cls, grid: Grid, cell_data: dict[str, Array], node_data: dict[str, Array]) -> "Piece":
        """All of `grid`."""
        rows = {name: np.arange(len(block), dtype=np.int32) for name, block in grid.cells.items()}
        counts, nodes = {name: len(own) for name, own in rows.items()}, len(grid.points)
        return cls(grid, np.arange(nodes), rows, nodes, counts, cell_data, node_data)

    @property
    def cell_numbers(self) -> Array:
        """The whole mesh's number of each cell."""
        firsts = np.cumsum([0, *self.cell_counts.values()]).tolist()
        return np.concatenate([rows + first for rows, first in zip(self.rows.values(), firsts, strict=False)])

    def nodes_of(self, chosen: Array) -> Array:
        """A mask of the nodes of the cells in the mask `chosen`."""
        marked = np.zeros(len(self.nodes), dtype=bool)
        for _, block, first in numbered_blocks(self.grid.cells):
            marked[np.compress(chosen[first : first + len(block)], block, axis=0)] = True
        return marked

    def around(self, marked: Array, *, named: bool = False) -> tuple["Piece", Array]:
        """The nodes in the mask `marked` with their cells, and the numbers here of that piece's nodes.

        With `named` it keeps the boundaries, whose nodes must be marked.
        """
        blocks = self.grid.cells.values()
        cells = [np.flatnonzero(row_extreme(np.logical_or, np.take(marked, block))) for block in blocks]
        return self.part(cells, marked, named=named)

    def part(self, cells: Sequence[Array], marked: Array, *, named: bool = False) -> tuple["Piece", Array]:
        """As `around`, for these rows of each block."""
        old, present = self.grid, marked.copy()
        chosen = dict(zip(old.cells, cells, strict=True))
        blocks = {name: np.take(old.cells[name], rows, axis=0) for name, rows in chosen.items()}
        for block in blocks.values():
            present[block] = True
        nodes = np.flatnonzero(present)
        local = np.empty(len(present), dtype=np.int32)
        local[nodes] = np.arange(len(nodes))

        def renumbered(parts: Blocks) -> Blocks:
            return {kind: np.take(local, block) for kind, block in parts.items()}

        grid = Grid(np.take(old.points, nodes, axis=0), renumbered(blocks), banded=old.banded)
        if named:
            grid.boundaries = {name: renumbered(parts) for name, parts in old.boundaries.items()}
            grid.node_lists = {name: span and renumbered(span) for name, span in old.node_lists.items()}
            grid.warnings = old.warnings
        numbers = np.concatenate([chosen[name] + first for name, _, first in numbered_blocks(old.cells)])
        smaller = replace(
            self,
            grid=grid,
            nodes=self.nodes[nodes],
            rows={name: self.rows[name][rows] for name, rows in chosen.items()},
            cell_data={name: values[numbers] for name, values in self.cell_data.items()},
            node_data={name: values[nodes] for name, values in self.node_data.items()},
        )
        return smaller, nodes


def ask(group: Group, homes: Array, questions: Array, answer: Callable[[Array], Array]) -> Array:
    """Send each question to its home process, which answers all that it gets at once. Collective."""
    order = np.argsort(homes.astype(np.min_scalar_type(group.size)), kind="stable")
    asked = group.exchange(np.split(questions[order], np.searchsorted(homes[order], range(1, group.size))))
    replies = np.split(answer(np.concatenate(asked)), np.cumsum([len(part) for part in asked])[:-1])
    answers = np.empty(len(homes), dtype=np.int64)
    answers[order] = np.concatenate(group.exchange(replies))
    return answers
