"""The coarse stage: rank 0 finds the stochastic basis Z_c by PGD on a small system."""

from dataclasses import replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.serial import SerialBackend
from lrsg_mpi.linalg.bases import with_orthonormal_z
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import DirectMeanProblem, MeanProblem
from lrsg_mpi.linalg.sparse import SparseRows
from lrsg_mpi.linalg.system import KroneckerSystem, merge_patterns
from lrsg_mpi.solvers.compression import smallest_rank, sort_columns
from lrsg_mpi.solvers.pgd import Pgd, rounds

_AMG_ROWS = 2500  # the first AMG level this small serves as the coarse grid
_SMALLEST_TOL = 1e-11


def coarse_basis(system: KroneckerSystem, tol: float, max_rank: int) -> Array:
    """Orthonormal columns, by falling weight, in whose span the whole `system` is solved to `tol`."""
    operator = KroneckerOperator(system, SerialBackend())
    if not operator.rhs_norm:
        return np.linalg.qr(system.rhs_z)[0][:, :max_rank]
    mean, tol = DirectMeanProblem(operator), max(tol, _SMALLEST_TOL)
    pgd = Pgd(mean, LowRank(np.empty((operator.rows, 0)), np.empty((operator.n_xi, 0))))
    most = min(operator.rows, operator.n_xi, 2 * max_rank + 16)

    def grow(residual: float) -> None:
        # Pairs come in blocks, which costs GEMMs in place of many small solves.
        rank = pgd.solution.rank
        count = max(operator.terms, 8, round(rank * min(0.4 * np.log10(3 * residual / tol), 1.0)))
        pgd.add_pairs(min(count, most) if rank else system.rhs_z.shape[1], 0, 0.02)

    residual = 1.0
    for residual in rounds(pgd, mean, 0.6 * tol, grow):
        if pgd.solution.rank >= most:
            pgd.update(0.05 * tol)
            residual = operator.relative_residual(pgd.solution)
            break
    solution = with_orthonormal_z(pgd.solution, operator.group)
    if not solution.rank or not np.isfinite(residual):
        return np.linalg.qr(system.rhs_z)[0][:, :max_rank]
    tails = sort_columns(mean, solution)
    rank = smallest_rank(tails, tol**2 - min(residual, 0.6 * tol) ** 2)
    return solution.z[:, : min(rank, max_rank)]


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
