"""A record whose mesh no process holds whole, unless somebody asks for it."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.box import Lattice
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.space import CELL_NUMBERS, Space
from lrsg_mpi.fem.topology import numbered_blocks
from lrsg_mpi.problems.problem import Record


class Share(NamedTuple):
    """One process's rows of a matrix. Over all processes, `numbers` holds each of 0 .. total - 1 once."""

    values: Array
    numbers: Array
    total: int


MeshShares = tuple[Share, dict[str, Share]]  # of the points, and of the cells by type


class SpreadRecord(Record):
    """`shares` gives this process's part of the mesh, for a file. Rank 0 builds all of it on first use."""

    def __init__(
        self, record: Record, group: Group, whole: Callable[[], Grid], shares: Callable[[], MeshShares]
    ) -> None:
        self.kind, self.description, self.arrays = record.kind, record.description, record.arrays
        self.shares, self._whole = shares, whole if group.is_root else None

    @cached_property
    def _grid(self) -> Grid | None:
        return self._whole() if self._whole else None

    @property
    def points(self) -> Array | None:  # type: ignore[override]
        """As in any record, on rank 0."""
        return self._grid.points if self._grid else None

    @property
    def cells(self) -> dict[str, Array]:  # type: ignore[override]
        """As in any record, on rank 0."""
        return self._grid.cells if self._grid else {}


def with_mesh(
    record: Record, group: Group, whole: Callable[[], Grid], shares: Callable[[], MeshShares] | None
) -> Record:
    """`record` with the mesh that `whole` builds on rank 0, or spread if there are `shares`. Collective."""
    if shares is not None and group.size > 1:
        return SpreadRecord(record, group, whole, shares)
    with group.together():
        if group.is_root:
            grid = whole()
            record.points, record.cells = grid.points, grid.cells
    return record


def lattice_shares(group: Group, lattice: Lattice) -> MeshShares:
    """Each process builds a run of the nodes and a run of the cells."""
    runs = group.share(lattice.node_count), group.share(lattice.cell_count)
    nodes, cells = (np.arange(run.start, run.stop) for run in runs)
    points = Share(lattice.points_of(nodes), nodes, lattice.node_count)
    return points, {lattice.cell_type: Share(lattice.cells_of(cells), cells, lattice.cell_count)}


def space_shares(space: Space, n_x: int, cell_counts: dict[str, int]) -> MeshShares:
    """Each process has its own nodes, and the cells whose first node is one of them."""
    cells, before, nodes = {}, 0, space.nodes.astype(np.int32)
    for name, block, first in numbered_blocks(space.cells):
        own = np.flatnonzero(space.owned[block[:, 0]])
        numbers = space.cell_data[CELL_NUMBERS][first + own] - before
        cells[name] = Share(np.take(nodes, np.take(block, own, axis=0)), numbers, cell_counts[name])
        before += cell_counts[name]
    return Share(space.points[space.owned], space.nodes[space.owned], n_x), cells
