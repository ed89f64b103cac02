"""The full-rank method: mean-preconditioned CG or GMRES on the whole n_x by n_xi solution."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.memory import require_memory
from lrsg_mpi.errors import InputError
from lrsg_mpi.linalg.blocks import Workspace, add_product, allocate
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.krylov import Krylov
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.solvers.scales import try_preconditioner
from lrsg_mpi.solvers.task import Outcome, Task
from lrsg_mpi.status import Status

_AIM = 0.5  # of the tolerance; the rest is spent on the final compression
_STEPS_PER_DIGIT = 40  # where a digit takes more, the V-cycle's single precision may be the cause
_WIDEST_COMPRESSION = 1000  # its cost grows with the cube of the rank
_LEAST_GROWTH = 1.25  # over a basis that was too narrow, for another to be worth a try
# For each row and iteration, in the unit of `Costs`: the V-cycles and vector updates of a column of `full`
# and of `multilevel`, and the latter's products with rank by rank matrices.
_COLUMN_COST = 700
_SINGLE_COLUMN_COST = 600
_SMALL_PRODUCTS = 3
_DEAR_STEP = 2  # steps of `full`: if one of `multilevel` costs more, a short solve pays for the compression


def require_full_room(task: Task) -> None:
    """Raise InputError, with a remedy, unless the method `full` fits in memory. Collective."""
    operator = task.operator
    blocks = 5 if operator.system.symmetric else 2 + 2 * task.restart
    needed = 8.0 * operator.n_xi * (blocks * operator.halo.extent + 2 * operator.n_xi)
    remedy = "Use the method multilevel" + ("." if operator.system.symmetric else ", or a smaller restart.")
    what = f"The method full, with {blocks} blocks of {operator.all_rows:,} x {operator.n_xi:,} numbers,"
    require_memory(operator.group, needed + operator.system.values.nbytes, what, remedy)


def full_is_cheaper(task: Task, rank: int) -> bool:
    """Whether, in a long iteration, factors of this rank save neither memory nor time. Collective."""
    return 2 * rank > task.operator.n_xi and _step_costs_more(task, rank, 1)


def full_is_far_cheaper(task: Task, rank: int) -> bool:
    """Whether it is faster than even a few iterations at this rank. Collective."""
    return _step_costs_more(task, rank, _DEAR_STEP)


def _step_costs_more(task: Task, rank: int, steps_of_full: int) -> bool:
    operator = task.operator
    costs = operator.costs
    low_rank = costs.product(rank, rank, 4) + _SMALL_PRODUCTS * rank**2 + _SINGLE_COLUMN_COST * rank
    whole = steps_of_full * (costs.sparse(0, 0, 8) + _COLUMN_COST * operator.n_xi)
    return operator.group.total(operator.rows * (low_rank - whole)) > 0 and full_may_take_over(task)


def full_may_take_over(task: Task) -> bool:
    """Whether it fits, and no limit on the rank forbids it. Collective."""
    if task.max_rank < task.operator.n_xi:
        return False
    try:
        require_full_room(task)
    except InputError:
        return False
    return True


def solve_full(task: Task, start: LowRank, least_rank: int = 0) -> Outcome:
    """Iterate until `||f - A u||_F <= tol ||f||_F`. `least_rank` is one that is known to be too low."""
    operator = task.operator
    try_preconditioner(task.mean)
    solution = operator.zero(np.eye(operator.n_xi))
    add_product(solution.y[: operator.rows], start.y, start.z.T)
    residual = _iterate(task, solution)
    if operator.n_xi > _WIDEST_COMPRESSION and residual <= task.tol:
        solution, residual = _narrowed(task, solution, residual, least_rank)
    status = Status.MAX_ITERATIONS if task.out_of_iterations else Status.STAGNATED
    return task.conclude(solution, residual, status)


def full_solver(mean: MeanProblem, restart: int) -> Krylov:
    """CG or GMRES on whole n_x by n_xi blocks, preconditioned by the mean."""
    operator = mean.operator
    work, symmetric = Workspace(operator.halo.extent, np.float64), operator.system.symmetric
    apply = operator.apply_to_whole
    return Krylov(apply, mean.precondition, symmetric, operator.group, operator.rows, work, restart)


def _iterate(task: Task, solution: LowRank) -> float:
    """It restarts if the recurrence drifts."""
    operator, solver = task.operator, full_solver(task.mean, task.restart)
    block = allocate(operator.rows, operator.n_xi)
    before, residual = np.inf, full_residual(operator, solution.y, block)
    norms: list[float] = []

    def after_step(norm: float) -> None:
        norms.append(norm)
        if len(norms) > _STEPS_PER_DIGIT and not norm < 0.1 * norms[-1 - _STEPS_PER_DIGIT]:
            task.mean.dtype = np.float64  # the methods are flexible, and need no restart
        task.step(solution, norm / operator.rhs_norm)

    while task.tol < residual < 0.5 * before and not task.out_of_iterations:
        solver.improve(
            solution.y,
            block,
            _AIM * task.tol * operator.rhs_norm,
            task.max_iterations - task.monitor.iterations,
            after_step,
        )
        before, residual = residual, full_residual(operator, solution.y, block)
    return residual


def _narrowed(task: Task, full: LowRank, residual: float, least_rank: int) -> tuple[LowRank, float]:
    """The solution in a smaller basis that still meets the tolerance, by a randomised range finder."""
    operator, group = task.operator, task.operator.group
    u, generator = full.y[: operator.rows], np.random.default_rng(group.rank)
    count, failed = max(_WIDEST_COMPRESSION // 4, 2 * least_rank), least_rank
    while (count := min(count, operator.n_xi // 2)) > _LEAST_GROWTH * failed:
        width = min(count, operator.all_rows)  # which no rank exceeds
        task.monitor.say(f"narrowing the stochastic basis to {width:,} columns")
        random = generator.standard_normal((operator.halo.extent, width))
        rough = allocate(operator.rows, width)
        task.mean.matrix.multiply(random, rough)  # weighs directions as the residual does
        sketch = group.sum(u.T @ rough)
        (z,) = group.decide(lambda sketch=sketch: [np.linalg.qr(sketch)[0]])  # type: ignore[misc]
        narrow = LowRank(u @ z, z)
        if (reached := operator.relative_residual(narrow)) <= max(0.7 * task.tol, residual):
            return operator.stored(narrow), reached
        count, failed = 2 * count, count
    return full, residual


def full_residual(operator: KroneckerOperator, u: Array, out: Array) -> float:
    """Write `F - A(u)` to `out`, and return its norm relative to F."""
    operator.apply_to_whole(u, out)
    np.negative(out, out=out)
    add_product(out, operator.rhs.y, operator.rhs.z.T)
    return float(np.sqrt(operator.group.total(np.vdot(out, out)))) / operator.rhs_norm
