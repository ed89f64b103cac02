"""The coarse stage: rank 0 finds the stochastic basis Z_c on a small system."""

import math

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.serial import SerialBackend
from lrsg_mpi.linalg.bases import complement, with_orthonormal_z
from lrsg_mpi.linalg.blocks import allocate
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import DirectMeanProblem, MeanProblem
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.solvers.compression import smallest_rank, sort_columns
from lrsg_mpi.solvers.full import full_residual, full_solver
from lrsg_mpi.solvers.pgd import PAIRS_PER_UPDATE, Pgd, rounds
from lrsg_mpi.solvers.projected import precision_for
from lrsg_mpi.solvers.task import Task

_SMALLEST_TOL = 1e-11  # PGD's solves round at about this
_REACHED = 0.6  # the share of the tolerance that the solve goes to; the rest is spent on cutting the basis
_GROWTH_PER_DIGIT = 0.4  # of the rank, in one block: larger blocks need fewer updates, but overshoot
# Low rank does not pay if, with this share of n_xi, the residual is still this many times the tolerance,
# and the update problem takes this many steps, as the fine iteration then would.
_HIGH_RANK, _FAR, _MANY_STEPS = 0.35, 10, 6
# Solving for all unknowns, in the unit of `Costs`: a direct solve and vector updates for one unknown and
# step; and the most unknowns, of which CG keeps five copies and GMRES twice its restart.
_UNKNOWN_COST = 2500
_MOST_UNKNOWNS = 5e7
# One process does the stage, so it may take only this share of the rest. That is a few couplings, the exact
# residual, the V-cycles of each column, and a set-up of about a second.
_SHARE, _COUPLINGS, _CYCLES_COST, _SET_UP_COST = 0.22, 3, 6000, 2e10
_GRAM_DIGITS = 3e-8  # a Gram matrix resolves singular values down to this share of the largest


def coarse_basis(system: KroneckerSystem, tol: float, task: Task, may_give_up: bool) -> Array:
    """Orthonormal columns, by falling weight, in whose span the whole `system` is solved to `tol`.

    If `may_give_up`, there are none where the rank is so high that the method `full` is faster.
    """
    operator = KroneckerOperator(system, SerialBackend())
    if not operator.rhs_norm:
        return _first_direction(system)
    mean, tol = DirectMeanProblem(operator), max(tol, _SMALLEST_TOL)
    pgd = Pgd(mean, LowRank(np.empty((operator.rows, 0)), np.empty((operator.n_xi, 0))))
    most = min(operator.rows, operator.n_xi, 2 * task.max_rank + 16)

    def block_size(residual: float) -> int:
        rank, growth = pgd.solution.rank, min(_GROWTH_PER_DIGIT * math.log10(3 * residual / tol), 1.0)
        count = max(operator.terms, 8, round(rank * growth))
        return min(count if rank else min(system.rhs_z.shape[1], count), most)

    def grow(residual: float) -> None:
        if task.method.published:
            pgd.add_pairs(PAIRS_PER_UPDATE, tol, residual)
        else:
            pgd.add_block(block_size(residual), precision_for(operator, residual))

    residual, spent = 1.0, 0.0
    for residual in rounds(pgd, mean, _REACHED * tol, grow, pgd.estimated_residual):
        rank = pgd.solution.rank
        task.monitor.say(f"coarse stage: residual {residual:.2e}, rank {rank}", 0.0)
        is_high = rank >= _HIGH_RANK * operator.n_xi and residual > _FAR * tol
        if may_give_up and is_high and pgd.steps >= _MANY_STEPS:
            return np.empty((operator.n_xi, 0))
        if rank >= most:
            pgd.update(0.05 * tol)
            residual = pgd.estimated_residual()
            break
        if task.method.published or not _REACHED * tol < residual < math.inf:
            continue
        if _whole_is_cheaper(pgd, operator, rank + block_size(residual), residual / tol):
            return _basis_of_whole(mean, pgd.solution, tol, task)[:, : task.max_rank]
        spent += _round_cost(pgd, operator, rank)
        if spent + _round_cost(pgd, operator, rank + block_size(residual)) > _budget(task.operator, rank):
            break  # enrichment, which all processes share, finds the rest
    solution = with_orthonormal_z(pgd.solution, operator.group)
    if not solution.rank or not np.isfinite(residual):
        return _first_direction(system)
    rank = smallest_rank(sort_columns(mean, solution), tol**2 - residual**2)
    return solution.z[:, : min(rank, task.max_rank)]


def _first_direction(system: KroneckerSystem) -> Array:
    return np.linalg.qr(system.rhs_z[:, :1])[0]


def _round_cost(pgd: Pgd, operator: KroneckerOperator, rank: float) -> float:
    """Of adding pairs up to this rank and solving the update problem, in the unit of `Costs`."""
    return rank**2 * (2 * operator.rows * operator.terms + (pgd.steps + 2) * operator.costs.supports)


def _budget(fine: KroneckerOperator, rank: int) -> float:
    """What the stage may cost: a share of what one process does in the rest of a solve at this rank."""
    row = _COUPLINGS * fine.costs.product(rank, rank, 4) + fine.costs.sparse(rank, 0, 8) + _CYCLES_COST * rank
    return _SHARE * (_SET_UP_COST + row * fine.all_rows / fine.group.size)


def _whole_is_cheaper(pgd: Pgd, operator: KroneckerOperator, next_rank: int, excess: float) -> bool:
    """Whether solving for all unknowns costs less than the rounds that PGD has before it."""
    costs, rows, n_xi = operator.costs, operator.rows, operator.n_xi
    copies = 1 if operator.system.symmetric else 4
    if copies * rows * n_xi > _MOST_UNKNOWNS:
        return False
    # Ranks double for each digit, and the last round costs about as much as all before it.
    last_rank = min(max(next_rank, pgd.solution.rank * excess**0.25), rows, n_xi)
    steps = 1 + math.log10(excess) * max(pgd.steps, 2) / 3
    whole = steps * (costs.sparse(0, 0, 8) + _UNKNOWN_COST * n_xi) + 2 * n_xi * min(rows, n_xi)
    return rows * whole + 10 * min(rows, n_xi) ** 3 < 2 * _round_cost(pgd, operator, last_rank)


def _basis_of_whole(mean: MeanProblem, start: LowRank, tol: float, task: Task) -> Array:
    """Z_c from the coarse solution U itself: the leading right singular vectors of `K U`."""
    operator = mean.operator
    u, block = start.y @ start.z.T, allocate(operator.rows, operator.n_xi)
    full_residual(operator, u, block)

    def report(norm: float) -> None:
        task.monitor.say(f"coarse stage: residual {norm / operator.rhs_norm:.2e}, in full rank", 0.0)

    full_solver(mean, task.restart).improve(u, block, 0.3 * tol * operator.rhs_norm, 200, report)
    mean.matrix.multiply(u, block)
    block *= mean.scale / operator.rhs_norm
    if not np.isfinite(block).all():
        return _first_direction(operator.system)
    is_wide = operator.n_xi > operator.rows
    squares, vectors = np.linalg.eigh(block @ block.T if is_wide else block.T @ block)
    squares[squares < _GRAM_DIGITS**2 * squares[-1]] = 0  # enrichment must find these
    rank = max(1, int(np.count_nonzero(np.cumsum(squares) > (1 - _REACHED**2) * tol**2)))
    leading = np.ascontiguousarray(vectors[:, ::-1][:, :rank])
    return complement(np.empty((operator.n_xi, 0)), block.T @ leading) if is_wide else leading
