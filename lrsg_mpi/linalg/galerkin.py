"""`P^T K_l P` for a prolongator P with a few thousand columns.

One pass over the rows serves all terms. PETSc's product, term by term, takes longer than the whole solve.
"""

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Halo
from lrsg_mpi.backends.group import Group
from lrsg_mpi.kernels.galerkin_loops import galerkin_products
from lrsg_mpi.kernels.lanes import LANES
from lrsg_mpi.linalg.blocks import allocate
from lrsg_mpi.linalg.sparse import Pattern
from lrsg_mpi.linalg.term_values import TermValues


def with_ghost_rows(matrix: sp.csr_matrix, halo: Halo, group: Group) -> sp.csr_matrix:
    """The rows, followed by the halo's. They travel as a block of entries and column numbers. Collective."""
    if group.size == 1:
        return matrix
    lengths = np.diff(matrix.indptr)
    width = int(group.max(lengths.max(initial=1)))
    block = np.zeros((halo.extent, width, 2))
    block[: halo.rows][np.arange(width) < lengths[:, None]] = np.column_stack([matrix.data, matrix.indices])
    halo.exchange(block.reshape(halo.extent, 2 * width))
    data, columns = block[halo.rows :].reshape(-1, 2).T
    shape = halo.extent - halo.rows, matrix.shape[1]
    ghosts = sp.csr_matrix((data.copy(), columns.astype(np.int32), width * np.arange(shape[0] + 1)), shape)
    ghosts.eliminate_zeros()
    return sp.vstack([matrix, ghosts], format="csr")


def galerkin_rows(
    pattern: Pattern, values: TermValues, prolongator: sp.csr_matrix, offsets: Array, group: Group
) -> tuple[Array, Array, TermValues]:
    """`indptr`, `indices` and `values` of this process's coarse rows, which are shared at `offsets`.

    The prolongator has its ghost rows. Collective.
    """
    size, own = prolongator.shape[1], np.arange(*offsets[group.rank : group.rank + 2])
    keys, sums = _local_entries(pattern, values, prolongator)
    order = np.argsort(keys)
    cuts = np.searchsorted(keys[order], offsets[1:-1] * size)
    keys, sums = (np.concatenate(group.exchange(np.split(part[order], cuts))) for part in (keys, sums))
    union = np.union1d(keys, own * (size + 1))
    places = np.searchsorted(union, keys), np.arange(len(keys))
    indptr = np.append(np.searchsorted(union, own * size), len(union))
    adding = sp.csr_matrix((np.ones(len(keys)), places), (len(union), len(keys)))
    return indptr, union % size, TermValues.of(adding @ sums)


def _local_entries(pattern: Pattern, values: TermValues, prolongator: sp.csr_matrix) -> tuple[Array, Array]:
    """The local rows' share: each entry's `row * size + column`, and its terms."""
    size, terms = prolongator.shape[1], values.terms
    fine, width = (pattern.indptr, pattern.indices, values.table, values.places), terms + -terms % LANES
    transfer = prolongator.indptr.astype(np.uint32), prolongator.indices.astype(np.uint32), prolongator.data
    room, count = 128 * size, -1
    while count < 0:
        work = np.full(size, -1), np.empty(size, np.uint32), allocate(size, width)
        table, keys = np.zeros((size, size), np.int32), np.empty((room, 2), np.int64)
        sums = allocate(room, width)
        count, room = int(galerkin_products(*fine, *transfer, *work, table, keys, sums)), 4 * room
    return keys[:count, 0] * size + keys[:count, 1], sums[:count, :terms]
