"""The default method: iterate on Y for the coarse stage's basis, and enrich it where the fine grid asks.

docs/method.md describes it. The residual has a part inside Z's span, which a better Y removes, and a part
outside it, which only more columns can. Each round works on the larger, until both are small.
"""

import numpy as np

from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.solvers.enrichment import lacking_directions, likely_lacking, samples_all_rows
from lrsg_mpi.solvers.full import full_is_cheaper, full_is_far_cheaper, solve_full
from lrsg_mpi.solvers.iteration import Goal, Iteration
from lrsg_mpi.solvers.task import Outcome, Task
from lrsg_mpi.status import Status

# Shares of the tolerance, which add in squares. What they leave is spent on the final compression.
_INSIDE = 0.35
_OUTSIDE = 0.8
# Lifted Dirichlet data inflates ||F||. Going further keeps results within the tolerance of each other.
_INSIDE_WHEN_LIFTED = 0.04
_ENRICHED = 0.5  # the share left outside by an enrichment: less costs rank, more costs another round
_BALANCE = 0.2  # lowering the part inside beyond this share of the part outside gains nothing
# The shares of the tolerance to aim at in turn, should the exact residual find the estimate too kind.
_AIMS = (1.0, 0.7, 0.5)
# The residual that `improve_y` expects: a smaller one must be computed again, and better.
_LIKELY_START = 3e-3


def solve_multilevel(task: Task, start: LowRank) -> Outcome:
    """Iterate until `||f - A u||_F <= tol ||f||_F` in the full chaos space."""
    if not start.rank:  # the coarse stage found no basis that is worth having
        return _hand_over(task, start)
    for aim in _AIMS:
        solution, estimate, status = _iterate(task, start, aim * task.tol)
        if status is None:
            return _hand_over(task, solution)
        is_at_limit = status is not Status.CONVERGED
        outcome = task.conclude(solution, estimate, status if is_at_limit else Status.STAGNATED)
        if is_at_limit or outcome.status is not Status.STAGNATED:
            break
        start = outcome.working
    return outcome


def _hand_over(task: Task, solution: LowRank) -> Outcome:
    task.notes.append("The method full finished the solve, as the working rank was high.")
    return solve_full(task, solution, solution.rank)


def _iterate(task: Task, start: LowRank, tol: float) -> tuple[LowRank, float, Status | None]:
    """The solution, its estimated residual, and why the loop ended: None if `full` should go on."""
    goal = Goal((_INSIDE_WHEN_LIFTED if task.reserved_columns else _INSIDE) * tol, _OUTSIDE * tol)
    iteration = Iteration(task, start, tol if tol == task.tol else 0.0)
    problem, status = iteration.problem, None
    while not goal.is_met(problem.inside, problem.outside):
        lacks_columns = problem.outside > max(goal.outside, problem.inside)
        room = task.max_rank - problem.rank
        wanted = min(likely_lacking(problem, _ENRICHED * tol), room) if lacks_columns else 0
        if task.out_of_iterations:
            status = Status.MAX_ITERATIONS
        elif iteration.has_stalled:
            status = Status.STAGNATED
        elif lacks_columns and not room and problem.inside <= _BALANCE * problem.outside:
            status = Status.MAX_RANK
        if status or _should_hand_over(task, iteration, wanted):
            return problem.solution, problem.estimate, status
        if wanted:
            task.monitor.say(f"enriching the stochastic basis from rank {problem.rank}")
            iteration.extend(lacking_directions(problem, wanted, _ENRICHED * tol), tol)
        else:
            iteration.step(goal, enough=max(goal.inside, _BALANCE * problem.outside))
    return problem.solution, problem.estimate, Status.CONVERGED


def _should_hand_over(task: Task, iteration: Iteration, wanted: int) -> bool:
    rank = iteration.problem.rank + wanted
    if iteration.is_accelerated and full_is_cheaper(task, rank):
        return True
    return wanted > 0 and samples_all_rows(iteration.problem, wanted) and full_is_far_cheaper(task, rank)


def improve_y(task: Task, start: LowRank, reduction: float, smallest: float = 0.0) -> LowRank:
    """The iteration alone: a better Y for the start's orthonormal Z, whatever `task.tol` is.

    It ends when the residual inside Z's span has fallen by `reduction`, stalls, or the iterations run out.
    `smallest` is the least relative residual that matters, if the caller knows it.
    A start whose y is the halo's factor, as the last result's is, changes in place.
    """
    operator = task.operator
    if not operator.rhs_norm or not start.rank:
        return start
    iteration = Iteration(task, start, smallest or reduction * _LIKELY_START)
    problem = iteration.problem
    if not smallest and problem.inside < _LIKELY_START / 3:
        problem.recompute(reduction * problem.inside if problem.inside > _LIKELY_START / 100 else 0.0)
    goal = Goal(reduction * problem.inside, np.inf)
    while problem.inside > goal.inside and not (iteration.has_stalled or task.out_of_iterations):
        iteration.step(goal, enough=goal.inside)
    return problem.solution
