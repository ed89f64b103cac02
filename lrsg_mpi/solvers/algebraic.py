"""A coarse system for problems that have no coarse grid of their own."""

from dataclasses import replace

import numpy as np

from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.sparse import SparseRows
from lrsg_mpi.linalg.system import KroneckerSystem, merge_patterns

_AMG_ROWS = 2500  # the first AMG level this small serves as the coarse grid


def algebraic_system(mean: MeanProblem) -> KroneckerSystem | None:
    """`P^T K_l P` on one of the AMG's own levels, whole on rank 0 and None elsewhere. Collective."""
    operator, levels = mean.operator, mean.levels
    system, group, backend = operator.system, operator.group, operator.backend
    sizes = [level.matrix.shape[1] for level in levels]
    depth = next((depth for depth in range(1, len(sizes)) if sizes[depth] <= _AMG_ROWS), len(sizes) - 1)
    if sizes[depth] > 10 * _AMG_ROWS:  # the matrix does not coarsen, so enrichment must find the basis
        nothing = np.zeros((1, system.rhs_y.shape[1]))
        return replace(
            system,
            indptr=np.arange(2),
            indices=np.arange(1),
            values=np.ones((1, operator.terms)),
            rhs_y=nothing,
        )
    fine = (system.matrix(weights, operator.all_rows) for weights in np.eye(operator.terms))
    matrices = backend.coarsen(fine, levels[: depth + 1])
    rhs = system.rhs_y
    for level in levels[:depth]:
        restrictor = SparseRows.distribute(level.restrictor, group.offsets(len(rhs)), backend)
        ghosted = np.zeros((restrictor.pattern.halo.extent, rhs.shape[1]))
        ghosted[: len(rhs)], rhs = rhs, np.empty((restrictor.pattern.rows, rhs.shape[1]))
        restrictor.multiply(ghosted, rhs)
    indptr, indices, values = merge_patterns(matrices, int(group.offsets(len(rhs))[group.rank]))
    parts = [group.gather(part) for part in (np.diff(indptr), indices, values, rhs)]
    if not group.is_root:
        return None
    lengths, indices, values, rhs = (np.concatenate(part) for part in parts)
    return replace(system, indptr=np.append(0, np.cumsum(lengths)), indices=indices, values=values, rhs_y=rhs)
