"""How a grid follows from an older one, and how its named parts and its nodal values do."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS, of_order
from lrsg_mpi.fem.geometry import chunks
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.lattice import Block, Middles, corners_of, fill_lattices
from lrsg_mpi.fem.topology import Blocks, joined_blocks, nodes_in


@dataclass
class Transfer:
    """A new grid. The old nodes keep their numbers in it."""

    grid: Grid
    parents: Array  # the old cell that each new cell lies in
    build_interpolation: Callable[[], sp.csr_matrix]

    @cached_property
    def interpolation(self) -> sp.csr_matrix:
        """(new nodes, old nodes): the values at the new nodes of a function on the old grid."""
        return self.build_interpolation()

    def then(self, later: "Transfer") -> "Transfer":
        """This step and the one that starts from its grid, as one."""
        return Transfer(
            later.grid, self.parents[later.parents], lambda: later.interpolation @ self.interpolation
        )


def unchanged(grid: Grid) -> Transfer:
    return Transfer(grid, np.arange(grid.cell_count), lambda: sp.identity(len(grid.points), format="csr"))


class NamedParts:
    """A grid's boundaries, and the spans of its node lists, as first-order blocks that can change alike."""

    def __init__(self, grid: Grid) -> None:
        self.old, self.warnings = grid, list(grid.warnings)
        parts = [*grid.boundaries.values(), *(grid.span_of(name, self.warnings) for name in grid.node_lists)]
        self.blocks = [corners_of(*block) for part in parts for block in part.items()]
        self.holders = [index for index, part in enumerate(parts) for _ in part]

    def split(self, pieces: Iterable[Blocks]) -> None:
        """Replace each block by its pieces."""
        pairs = [(h, block) for h, own in zip(self.holders, pieces, strict=True) for block in own.items()]
        self.holders, self.blocks = [holder for holder, _ in pairs], [block for _, block in pairs]

    def grid(self, points: Array, cells: Blocks, parents: Array) -> Grid:
        """The new grid, once the blocks fit its cells."""
        old = self.old
        parts = [
            joined_blocks(
                block for holder, block in zip(self.holders, self.blocks, strict=True) if holder == index
            )
            for index in range(len(old.boundaries) + len(old.node_lists))
        ]
        regions = {}
        for name, members in old.regions.items():
            inside = np.zeros(old.cell_count, dtype=bool)
            inside[members] = True
            regions[name] = np.flatnonzero(inside[parents])
        grid = Grid(
            points, cells, regions, dict(zip(old.boundaries, parts, strict=False)), warnings=self.warnings
        )
        for name, span in zip(old.node_lists, parts[len(old.boundaries) :], strict=True):
            grid.boundaries[name]["vertex"] = nodes_in(span)
            grid.node_lists[name] = dict(corners_of(*block) for block in span.items())
        return grid


def in_second_order(
    nodes: int, cells: Blocks, parts: NamedParts, known: Sequence[Block] = ()
) -> tuple[Blocks, Middles]:
    """First-order `cells` with the nodes between their corners. `parts` gets them too."""
    blocks = [*cells.items(), *parts.blocks]
    filled, middles = fill_lattices(nodes, blocks, known)
    raised = [(str(of_order(name, 2)), rows) for (name, _), rows in zip(blocks, filled, strict=True)]
    parts.blocks = raised[len(cells) :]
    return dict(raised[: len(cells)]), middles


@dataclass
class Brood:
    """New cells of one type, and where they lie in the old cells of that type."""

    cell_type: str
    children: Array  # rows of nodes
    mothers: Array  # the old cells' rows of nodes
    origin: Callable[[Array], tuple[Array, Array]]  # children -> mothers, and their corners' places in those


def through_parents(broods: Sequence[Brood], straight: sp.csr_matrix) -> sp.csr_matrix:
    """Interpolation by the old cells' shape functions. `straight` has the rows of nodes in no new cell."""
    total, old = straight.shape
    done = np.arange(total) < old
    entries = []
    for brood in broods:
        element = ELEMENTS[brood.cell_type]
        from_corners = ELEMENTS[element.shape.names[0]].shape_functions(element.nodes)[0]
        seat = np.full(total, -1)
        seat[brood.children.ravel()] = np.arange(brood.children.size)
        nodes = np.flatnonzero((seat >= 0) & ~done)
        done[nodes] = True
        for chunk in chunks(len(nodes), 1):
            children, local = np.divmod(seat[nodes[chunk]], element.size)
            mothers, corners = brood.origin(children)
            values = element.shape_functions(np.einsum("nk,nkd->nd", from_corners[local], corners))[0]
            rows, columns = np.nonzero(values)
            entries.append((values[rows, columns], nodes[chunk][rows], brood.mothers[mothers[rows], columns]))
    done[:old] = False
    rest = straight.tocoo()
    kept = ~done[rest.row]
    entries.append((rest.data[kept], rest.row[kept], rest.col[kept]))
    values, rows, columns = (np.concatenate(arrays) for arrays in zip(*entries, strict=True))
    return sp.csr_matrix((values, (rows, columns)), shape=straight.shape)


def mapped_points(interpolation: sp.csr_matrix, points: Array) -> Array:
    """The new nodes. Summing differences keeps a plane wall exactly plane, and map coordinates' digits."""
    new = interpolation[len(points) :]
    if not new.shape[0]:
        return points
    origins = points[new.indices[new.indptr[:-1]]]
    offsets = points[new.indices] - np.repeat(origins, np.diff(new.indptr), axis=0)
    return np.concatenate([points, origins + np.add.reduceat(new.data[:, None] * offsets, new.indptr[:-1])])
