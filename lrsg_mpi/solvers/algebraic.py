"""A coarse system for problems that have no coarse grid of their own: `P^T K_l P` on a level of the AMG."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.backends.backend import Level
from lrsg_mpi.linalg.galerkin import galerkin_rows, with_ghost_rows
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.sparse import Pattern
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.linalg.term_values import TermValues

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
        values, nothing = TermValues.of(np.ones((1, operator.terms))), np.zeros((1, system.rhs_y.shape[1]))
        return replace(system, indptr=np.arange(2), indices=np.arange(1), values=values, rhs_y=nothing)
    prolongator = _prolongator(operator, levels[: depth + 1])
    rhs = group.sum(prolongator.T @ system.rhs_y)
    ghosted, offsets = with_ghost_rows(prolongator, operator.halo, group), group.offsets(size * group.is_root)
    indptr, indices, values = galerkin_rows(operator.pattern, system.values, ghosted, offsets, group)
    if not group.is_root:
        return None
    return replace(system, indptr=indptr, indices=indices, values=values, rhs_y=rhs)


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
        product = step @ with_ghost_rows(product, local.halo, group)
    return product
