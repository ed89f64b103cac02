"""The first-order functions within a second-order space: the first coarse level of its preconditioner."""

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Coarsening
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.mesh_piece import ask
from lrsg_mpi.fem.space import Space


def to_first_order(group: Group, space: Space) -> Coarsening:
    """The coarse unknowns are the corners that are not fixed, in the order of their rows. Collective."""
    means, is_corner = _means_of_corners(space)
    own, offsets = slice(space.rows.start, space.rows.stop), group.offsets(len(space.rows))
    corners = space.rows.start + np.flatnonzero(is_corner[own])
    coarse_offsets = group.offsets(len(corners))
    numbers = np.zeros(len(is_corner), dtype=np.int32)
    numbers[corners] = coarse_offsets[group.rank] + np.arange(len(corners))
    is_corner[own] = is_corner[space.unknowns :] = False
    ghosts = space.numbers[is_corner]
    homes = np.searchsorted(offsets, ghosts, side="right") - 1
    numbers[is_corner] = ask(group, homes, ghosts, lambda rows: numbers[own][rows - offsets[group.rank]])

    def with_columns(matrix: sp.csr_matrix, columns: Array, total: int) -> sp.csr_matrix:
        matrix.sort_indices()
        return sp.csr_matrix((matrix.data, columns[matrix.indices], matrix.indptr), (matrix.shape[0], total))

    free = means[: space.unknowns, : space.unknowns]
    return Coarsening(
        with_columns(free[own], numbers, coarse_offsets[-1]),
        with_columns(free.T.tocsr()[corners], space.numbers, offsets[-1]),
    )


def _means_of_corners(space: Space) -> tuple[sp.csr_matrix, Array]:
    """The matrix that gives each local node the mean of the corners around it, and a mask of the corners."""
    count = len(space.nodes)
    is_corner, done, entries = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool), []
    for name, block in space.cells.items():
        is_corner[block[:, : len(ELEMENTS[name].corners)]] = True
        for point, span in enumerate(ELEMENTS[name].shape.spans):
            cell_of = np.full(count, -1, dtype=np.int32)
            cell_of[block[:, point]] = np.arange(len(block), dtype=np.int32)
            nodes = np.flatnonzero((cell_of >= 0) & ~done)
            done[nodes] = True
            around = block[cell_of[nodes]][:, span].ravel()
            entries.append((np.full(len(around), 1 / len(span)), np.repeat(nodes, len(span)), around))
    values, rows, columns = (np.concatenate(arrays) for arrays in zip(*entries, strict=True))
    return sp.csr_matrix((values, (rows, columns)), shape=(count, count)), is_corner
