"""A coarse system for problems that have no coarse grid of their own: `P^T K_l P` on a level of the AMG.

One pass over the rows serves all terms. PETSc's product, term by term, takes longer than the whole solve.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Halo, Level
from lrsg_mpi.backends.group import Group
from lrsg_mpi.kernels.galerkin_loops import galerkin_products
from lrsg_mpi.kernels.lanes import LANES
from lrsg_mpi.linalg.blocks import allocate
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.sparse import Pattern
from lrsg_mpi.linalg.system import KroneckerSystem

_AMG_ROWS = 2500  # the first level this small serves: a larger one gives a better basis, but later
_MOST_ROWS = 6000  # where coarsening stalls above this, enrichment must find the basis


def algebraic_system(mean: MeanProblem) -> KroneckerSystem | None:
    """The coarse system, whole on rank 0 and None elsewhere. Collective."""
    operator, levels = mean.operator, mean.levels
    system, group = operator.system, operator.group
    sizes = [level.matrix.shape[1] for level in levels]
    depth = next((depth for depth in range(1, len(sizes)) if sizes[depth] <= _AMG_ROWS), len(sizes) - 1)
    size = sizes[depth]
    if size > _MOST_ROWS:
        values, nothing = np.ones((1, operator.terms)), np.zeros((1, system.rhs_y.shape[1]))
        return replace(system, indptr=np.arange(2), indices=np.arange(1), values=values, rhs_y=nothing)
    prolongator = _prolongator(operator, levels[: depth + 1])
    rhs = group.sum(prolongator.T @ system.rhs_y)
    keys, values = _galerkin_entries(operator, _with_ghost_rows(prolongator, operator.halo, group))
    all_keys, all_values = group.gather(keys), group.gather(values)
    if not group.is_root:
        return None
    keys = np.concatenate(all_keys)
    union = np.union1d(keys, np.arange(size) * (size + 1))
    places = np.searchsorted(union, keys), np.arange(len(keys))
    values = sp.csr_matrix((np.ones(len(keys)), places), (len(union), len(keys))) @ np.vstack(all_values)
    indptr = np.searchsorted(union, np.arange(size + 1) * size)
    return replace(system, indptr=indptr, indices=union % size, values=values, rhs_y=rhs)


def _prolongator(operator: KroneckerOperator, levels: Sequence[Level]) -> sp.csr_matrix:
    """This process's rows of the P from the last of `levels` to the first, with global column numbers."""
    group, (rows, size) = operator.group, levels[-1].matrix.shape
    product = sp.identity(size, format="csr")[int(group.offsets(rows)[group.rank]) :][:rows]
    for level in reversed(levels[:-1]):
        step = level.prolongator
        assert step is not None
        offsets = group.offsets(product.shape[0])
        local = Pattern.distribute(step.indptr, step.indices, offsets, operator.backend)
        step = sp.csr_matrix((step.data, local.indices, local.indptr), (local.rows, local.halo.extent))
        product = step @ _with_ghost_rows(product, local.halo, group)
    return product


def _with_ghost_rows(matrix: sp.csr_matrix, halo: Halo, group: Group) -> sp.csr_matrix:
    """The rows, followed by the halo's. They travel as a block of entries and column numbers."""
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


def _galerkin_entries(operator: KroneckerOperator, prolongator: sp.csr_matrix) -> tuple[Array, Array]:
    """The local rows' share of `P^T K_l P`: each entry's `row * size + column`, and its terms."""
    size, terms = prolongator.shape[1], operator.terms
    pattern, width = operator.pattern, terms + -terms % LANES
    fine = pattern.indptr, pattern.indices, operator.system.values
    transfer = prolongator.indptr.astype(np.uint32), prolongator.indices.astype(np.uint32), prolongator.data
    room, count = 128 * size, -1
    while count < 0:
        work = np.full(size, -1), np.empty(size, np.uint32), allocate(size, width)
        table, keys = np.zeros((size, size), np.int32), np.empty((room, 2), np.int64)
        values = allocate(room, width)
        count, room = int(galerkin_products(*fine, *transfer, *work, table, keys, values)), 4 * room
    return keys[:count, 0] * size + keys[:count, 1], np.ascontiguousarray(values[:count, :terms])
