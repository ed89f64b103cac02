"""Solve, estimate, refine: the loop that grows the rank, the basis and a field's modes to an accuracy."""

import math
from dataclasses import dataclass, replace

from lrsg_mpi.adaptivity.assessment import Effort
from lrsg_mpi.adaptivity.estimate import estimated, is_dear, is_easy
from lrsg_mpi.adaptivity.field_length import FieldLength
from lrsg_mpi.adaptivity.goal import UNUSABLE
from lrsg_mpi.adaptivity.nonlinear import with_sampled_quantities
from lrsg_mpi.adaptivity.reference import MOST_POLYNOMIALS
from lrsg_mpi.adaptivity.rounds import Round, leading
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError, NotDefinite
from lrsg_mpi.linalg.blocks import add_product
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.solvers.task import Outcome
from lrsg_mpi.stochastic.chaos import Chaos

# Shares of the error that is allowed.
_MET = 0.8  # the rest covers the estimate's own error
_MET_UNASKED = 0.5  # once a solve without an accuracy has to go on, it may as well be safe
_FOR_CHAOS = 0.45
_FOR_ITERATION = 0.06
_FOR_RANK = 0.2
_FIRST_LOSS = 0.1  # in the directions that a start leaves out; it is quartered where that proves too much
_FOR_RESIDUAL = 0.05  # to which the first rounds compute it, as a share of the terms
_LEAST_ROOM = 0.3  # what the other causes get where one that cannot be lowered takes the whole aim
_FOR_CHAOS_WHEN_EASY = 0.25  # so that a glance is likely to confirm it
_MOST_GROWTH = 8  # of the basis in one round: further ahead, the subspace predicts too poorly
_ALL_THE_SPREAD = 0.9  # a constant that lacks it is of no use, however poor the next round looks
_ERROR_PER_MISSING = 0.7  # a statistic's usual error over the margin's squares
_PROGRESS = 0.8
_NEAR_ROUNDING = 1.3
_SPEED_UP = 1.5  # of the rate of convergence, which a larger basis may still bring
_PATIENCE = 4  # rounds without progress
_MOST_ROUNDS = 60


@dataclass
class Ending:
    best: Round
    limit: str = ""  # what kept the error over the aim: one of `verdict.LIMITS`, or a message


def refine(bench: Workbench, first: Outcome | LowRank) -> Ending:
    """Go on from the first solve, or a rehearsed solution, until the errors meet the goal. Collective."""
    goal, length = bench.goal, FieldLength(bench)
    if isinstance(first, LowRank):
        solution, outcome = first, None
    else:
        solution, outcome = (leading(first), first) if goal.bound else (first.working, None)
    resolution = min(goal.aim, 10 * (goal.bound or 1.0))
    effort = Effort(0, resolution, lacks_rank=solution is not first, confirms=solution is first)
    current = best = estimated(bench, length, solution, outcome, effort)
    met, loss, idle = 1.0 if goal.accuracy is None else _MET, _FIRST_LOSS * goal.aim, 0
    for number in range(1, _MOST_ROUNDS):
        _announce(bench, current, number)
        if not goal.may_go_on or (current.outcome is not None and not current.outcome.converged):
            return Ending(best)
        modes = length.wanted(current)
        error, room = _error_and_room(bench, current, lengthening=modes is not None)
        if error <= met * room and modes is None:
            return Ending(current, length.limit)
        if goal.may_grow and (_is_out_of_reach(current, room) or (bench.parts.shortfall and number > 1)):
            return Ending(best, "slow")
        is_rounding = modes is None and error < _NEAR_ROUNDING * current.assessment.rounding
        if is_rounding or idle >= _PATIENCE or bench.task(goal.aim).out_of_iterations:
            break
        if lacks_rank := current.assessment.relative(current.assessment.rank) > _FOR_RANK * room:
            loss /= 4
        try:
            start = _next_start(bench, current, room, loss)
            if modes is not None and (longer := length.lengthen(modes, start)) is not None:
                start, best = longer, current  # the last solution belongs to the shorter field
            reduction = min(max(_FOR_ITERATION * room / max(error, 1e-300), 2e-3), 0.1)
            smallest = 0.0 if goal.bound or number > 2 else bench.solver.slack(_FOR_RESIDUAL * resolution)
            solution = bench.improve(start, reduction, smallest)
            outcome = bench.run(solution) if goal.bound else None
            solution = outcome.working if outcome else solution
            effort = Effort(number, resolution, lacks_rank, confirms=len(current.solution.z) == 1 == number)
            following = estimated(bench, length, solution, outcome, effort)
        except InputError as failure:  # of memory or definiteness, and so on all processes
            if best.chaos is not None and best.chaos.variables != bench.parts.variables:
                raise
            return Ending(best, "definite" if isinstance(failure, NotDefinite) else str(failure))
        idle = 0 if _is_progress(following, best) else idle + 1 + bool(following.assessment.limit)
        current, met = following, _MET_UNASKED if goal.accuracy is None else _MET
        best, resolution = current if _is_better(current, best) else best, 0.0 if idle else resolution
    limit = _limit(bench, current)
    if limit == "rounding" and (lenient := best.over_floors()).errors.total != best.errors.total:
        best, limit = with_sampled_quantities(lenient, bench.parts, bench.group), "floor"
    return Ending(best, limit)


def _announce(bench: Workbench, current: Round, number: int) -> None:
    modes = f"{bench.parts.truncation.modes} modes, " if bench.parts.truncation else ""
    bench.monitor.say(
        f"step {number}: {modes}{len(current.solution.z):,} polynomials, rank {current.solution.rank}, "
        f"estimated error {current.errors.total:.1e}"
    )


def _error_and_room(bench: Workbench, current: Round, *, lengthening: bool) -> tuple[float, float]:
    """The error that a better solve on this discretisation can lower, and how much of it is allowed."""
    errors, goal = current.errors, bench.goal
    solver, chaos, total = errors.solver or 0.0, errors.chaos or 0.0, errors.total or 0.0
    error, rest = (solver + chaos, 0.0) if goal.may_grow else (solver, chaos)
    if goal.accuracy is not None and current.counts_field:
        rest += min(errors.field or 0.0, 0.4 * goal.aim if lengthening else math.inf)
    # Where the modes are too few, it is no use to be far more accurate than they are.
    field, least = min(errors.field or 0.0, UNUSABLE), _LEAST_ROOM * goal.aim
    if lengthening:
        least = max(least, _LEAST_ROOM * field)
    elif goal.accuracy is not None and current.counts_field and field > goal.aim:
        least = field
    return min(error, total), max(goal.aim - rest, least)


def _is_out_of_reach(current: Round, room: float) -> bool:
    """Whether the errors fall so slowly that the largest basis would not do, even should they speed up."""
    excess, size = (current.errors.chaos or 0.0) / room, min(len(current.solution.z), MOST_POLYNOMIALS)
    return excess > 1 and math.log(excess, 2 * MOST_POLYNOMIALS / size) > _SPEED_UP * current.assessment.rate


def _next_start(bench: Workbench, current: Round, room: float, loss: float) -> LowRank:
    """Move the bench to the next basis, and give the reduced problem's solution in it."""
    found, goal = current.assessment, bench.goal
    may_glance = len(current.solution.z) == 1 and is_easy(bench, bench.operator.terms)
    reduction = (_FOR_CHAOS_WHEN_EASY if may_glance else _FOR_CHAOS) * room / (current.errors.chaos or 1e-300)
    if goal.bound:  # else the method would have to find the same directions again
        loss = min(loss, (0.01 * goal.bound) ** 2)
    max_rank = bench.options.max_rank and max(
        bench.options.max_rank - bench.task(goal.aim).reserved_columns, 1
    )

    def plan() -> list[Array]:
        outlook = found.outlook
        assert outlook is not None
        state = outlook.galerkin
        if goal.may_grow and reduction < 1 and outlook.reference is not None:
            # An error may be small by cancellation, which a larger basis will not repeat.
            typical = _ERROR_PER_MISSING * outlook.reference.stages[0].missing / (current.errors.chaos or 1.0)
            is_large = len(current.solution.z) > 1 and typical > 1 and is_dear(bench, current.solution.rank)
            state = outlook.reference.propose(reduction / typical if is_large else reduction, _MOST_GROWTH)
        arrays = outlook.restart(state, loss, max_rank or len(state.c))
        return (
            arrays if state.chaos is None or state.chaos is current.chaos else [*arrays, state.chaos.indices]
        )

    with bench.monitor.phase("estimate"):
        mixture, z, *indices = bench.group.decide(plan)
        rows, rank = bench.parts.rows, current.solution.rank
        y = bench.operator.zero(z).y
        add_product(y[:rows], current.solution.y, mixture[:rank])
        assert found.new is not None
        add_product(y[:rows], found.new, mixture[rank:])
        found.new = None
    bench.use(Chaos(bench.parts.variables, *indices) if indices else current.chaos)
    return LowRank(y, z)


def _has_other_modes(first: Round, second: Round) -> bool:
    return (
        first.chaos is not None
        and second.chaos is not None
        and first.chaos.variables != second.chaos.variables
    )


def _is_better(current: Round, best: Round) -> bool:
    if _has_other_modes(current, best):
        return True
    is_bounded = current.outcome is None or current.outcome.converged
    if is_bounded and len(best.solution.z) == 1 and (best.errors.chaos or 0.0) > _ALL_THE_SPREAD:
        return True
    return is_bounded and (current.errors.total or 0.0) <= (best.errors.total or 0.0)


def _is_progress(current: Round, best: Round) -> bool:
    """Errors near 100% say little, so there a growing basis counts too."""
    new, old = (replace(r.errors, field=None) for r in (current, best))
    fell = any(
        (getattr(new, cause) or 0.0) < _PROGRESS * (getattr(old, cause) or 0.0)
        for cause in ("total", "solver")
    )
    grew = len(current.solution.z) > 1.5 * len(best.solution.z) and not current.assessment.limit
    return _has_other_modes(current, best) or grew or (fell and _is_better(current, best))


def _limit(bench: Workbench, current: Round) -> str:
    if bench.task(bench.goal.aim).out_of_iterations:
        return "iterations"
    if bench.goal.may_grow and (current.errors.chaos or 0.0) > (current.errors.solver or 0.0):
        return current.assessment.limit or "diverges"
    reserved = bench.task(bench.goal.aim).reserved_columns
    return "rank" if current.solution.rank + reserved >= (bench.options.max_rank or math.inf) else "rounding"
