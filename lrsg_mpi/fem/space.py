"""One process's part of a finite element space: which unknowns its cells and facets belong to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.grid import Blocks, numbered_blocks
from lrsg_mpi.fem.topology import row_extreme

FLOATING = "floating"  # node data: the number of a connected piece without fixed nodes, or -1
CELL_NUMBERS = "cell-numbers"  # cell data: the numbers in the whole mesh; a box split in layers has none


@dataclass
class Patch:
    """A quadrature rule on facets of one type, or on single points, with a function in its weights."""

    nodes: Array  # (facets, nodes)
    shape_values: Array  # (places, nodes)
    weights: Array  # (facets, places)
    coordinates: Array  # (facets, places, dim)

    @classmethod
    def of_nodes(cls, nodes: Array, values: Array, points: Array) -> "Patch":
        """The rule that gives each of `nodes` its value."""
        return cls(nodes[:, None], np.ones((1, 1)), values[:, None], points[nodes, None])

    def chosen(self, facets: Array) -> "Patch":
        return Patch(self.nodes[facets], self.shape_values, self.weights[facets], self.coordinates[facets])


def shared_patches(group: Group, compute: Callable[[], Sequence[Sequence[Patch]]]) -> list[list[Patch]]:
    """What `compute` gives on rank 0, on all processes. Patches are small: they lie on surfaces."""

    def arrays() -> list[Array]:
        lists = compute()
        members = [array for patches in lists for patch in patches for array in vars(patch).values()]
        return [np.array([len(patches) for patches in lists]), *members]

    counts, *rest = group.decide(arrays)
    patches = (Patch(*rest[start : start + 4]) for start in range(0, len(rest), 4))
    return [[next(patches) for _ in range(count)] for count in counts]


@dataclass
class Space:
    """One process's nodes, all cells that touch them, and those cells' other nodes.

    A node is any node of an element, and has one unknown unless it is fixed. Local nodes are in the
    order of `numbers`: first the unknowns, by global row, then the fixed nodes.
    """

    numbers: Array
    nodes: Array  # the user's numbers
    owned: Array  # a mask
    points: Array
    cells: Blocks  # in local nodes
    rows: range  # the local nodes that are this process's rows
    unknowns: int  # how many local nodes are not fixed
    node_data: dict[str, Array] = field(default_factory=dict)
    cell_data: dict[str, Array] = field(default_factory=dict)
    core: Array | None = None  # of a space from `around`: the nodes that it was made around

    @property
    def data(self) -> dict[str, Array]:
        return self.node_data | self.cell_data

    @cached_property
    def _by_user_number(self) -> Array:
        return np.argsort(self.nodes, kind="stable")

    def local(self, nodes: Array) -> Array:
        """The local number of each of the user's `nodes`, or -1."""
        if not len(self.nodes):
            return np.full(nodes.shape, -1, dtype=np.int32)
        order = self._by_user_number
        found = order[np.searchsorted(self.nodes, nodes, sorter=order).clip(max=len(order) - 1)]
        return np.where(self.nodes[found] == nodes, found, -1).astype(np.int32)

    def patch(self, whole: Patch) -> Patch:
        """The facets of a patch that have a node here, in local numbers. Absent nodes are -1."""
        local = replace(whole, nodes=self.local(whole.nodes))
        counted = (local.nodes >= 0).any(axis=1)
        if self.core is not None:  # another facet may have all its nodes here, and yet not its cell
            for mask in (self.core, self.owned):
                counted &= np.append(mask, False)[local.nodes].any(axis=1)
        return local.chosen(counted)

    def around(self, marked: Array) -> tuple["Space", Array]:
        """`subspace` for the cells at the nodes in the mask `marked`. Its patches end there too."""
        chosen = [row_extreme(np.logical_or, np.take(marked, block)) for block in self.cells.values()]
        subspace, kept = self.subspace(chosen)
        return replace(subspace, core=marked[kept]), kept

    def subspace(self, chosen: Sequence[Array]) -> tuple["Space", Array]:
        """Some cells of each block, as a space whose nodes are all rows, and those nodes' numbers here."""
        blocks, numbers = {}, []
        for (name, block, first), mask in zip(numbered_blocks(self.cells), chosen, strict=True):
            blocks[name] = block[mask]
            numbers.append(first + np.flatnonzero(mask))
        kept = np.unique(np.concatenate([block.ravel() for block in blocks.values()]))
        cells = np.concatenate(numbers)
        subspace = Space(
            self.numbers[kept],
            self.nodes[kept],
            self.owned[kept],
            self.points[kept],
            {name: np.searchsorted(kept, block).astype(np.int32) for name, block in blocks.items()},
            range(len(kept)),
            len(kept),
            {name: values[kept] for name, values in self.node_data.items()},
            {name: values[cells] for name, values in self.cell_data.items()},
        )
        return subspace, kept
