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
from lrsg_mpi.solvers.pgd import PAIRS_PER_UPDATE, Pgd, rounds
from lrsg_mpi.solvers.task import Task

_AMG_ROWS = 2500  # the first AMG level this small serves as the coarse grid
_SMALLEST_TOL = 1e-11  # PGD's solves round at about this
_REACHED = 0.6  # the share of the tolerance that PGD goes to; the rest is spent on cutting the basis


def coarse_basis(system: KroneckerSystem, tol: float, task: Task) -> Array:
    """Orthonormal columns, by falling weight, in whose span the whole `system` is solved to `tol`."""
    operator = KroneckerOperator(system, SerialBackend())
    operator.pulse = task.monitor.pulse
    if not operator.rhs_norm:
        return first_direction(system)
    mean, tol = DirectMeanProblem(operator), max(tol, _SMALLEST_TOL)
    pgd = Pgd(mean, LowRank(np.empty((operator.rows, 0)), np.empty((operator.n_xi, 0))))
    most = min(operator.rows, operator.n_xi, 2 * task.max_rank + 16)

    def add_pairs(residual: float) -> None:
        pgd.add_pairs(PAIRS_PER_UPDATE, tol, residual)

    def add_block(residual: float) -> None:
        rank = pgd.solution.rank
        count = max(operator.terms, 8, round(rank * min(0.4 * np.log10(3 * residual / tol), 1.0)))
        pgd.add_block(min(count if rank else min(system.rhs_z.shape[1], count), most))

    residual, grow = 1.0, add_pairs if task.method.published else add_block
    for residual in rounds(pgd, mean, _REACHED * tol, grow, pgd.estimated_residual):
        task.monitor.say(f"coarse stage: residual {residual:.2e}, rank {pgd.solution.rank}", 0.0)
        if pgd.solution.rank >= most:
            pgd.update(0.05 * tol)
            residual = pgd.estimated_residual()
            break
    solution = with_orthonormal_z(pgd.solution, operator.group)
    if not solution.rank or not np.isfinite(residual):
        return first_direction(system)
    tails = sort_columns(mean, solution)
    rank = smallest_rank(tails, tol**2 - residual**2)
    return solution.z[:, : min(rank, task.max_rank)]


def first_direction(system: KroneckerSystem) -> Array:
    return np.linalg.qr(system.rhs_z[:, :1])[0]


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
