"""The same cells in another order."""

from collections.abc import Iterable

import numpy as np

from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import of_order
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.lattice import corners_of
from lrsg_mpi.fem.topology import joined_blocks
from lrsg_mpi.fem.transfer import NamedParts, Transfer, in_second_order, unchanged


def types_of_order(names: Iterable[str], order: int) -> list[str]:
    """What the cell types become."""
    types = []
    for name in names:
        if (other := of_order(name, order)) is None:
            raise InputError(
                f"Cells of type {name} are of first order only. Use order 1, or mesh with tetrahedra or "
                "hexahedra."
            )
        types.append(other)
    return types


def with_order(grid: Grid, order: int) -> Transfer:
    """Raising adds nodes and keeps the cells straight. Lowering leaves nodes in no cell."""
    same = unchanged(grid)
    if order == grid.order:
        return same
    types_of_order(grid.cells, order)
    parts = NamedParts(grid)
    if order == 1:
        cells = joined_blocks(corners_of(*block) for block in grid.cells.items())
        lowered = parts.grid(grid.points, cells, same.parents)
        for name in lowered.node_lists:
            nodes = lowered.boundaries[name]["vertex"].ravel()
            corners = nodes[lowered.used[nodes] | ~grid.used[nodes], None]
            lowered.boundaries[name]["vertex"] = corners
            lowered.node_lists[name] = (lowered.node_lists[name] or {}) | {"vertex": corners}
        lowered.warnings.append(
            f"At order 1 the cells are straight, and the {np.sum(grid.used & ~lowered.used):,} nodes "
            "between their corners are in no cell: their rows of the solution mean nothing. Ask for values "
            "there by point."
        )
        return Transfer(lowered, same.parents, same.build_interpolation)
    cells, middles = in_second_order(len(grid.points), grid.cells, parts)
    return Transfer(
        parts.grid(middles.extended(grid.points), cells, same.parents), same.parents, middles.means
    )
