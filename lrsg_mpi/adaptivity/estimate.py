"""From a solution to its round, by a glance where that will do and else by a whole assessment."""

from lrsg_mpi.adaptivity.assessment import Assessment, Effort, assess
from lrsg_mpi.adaptivity.field_length import FieldLength
from lrsg_mpi.adaptivity.glance import glance, is_mild
from lrsg_mpi.adaptivity.measure import Statistics
from lrsg_mpi.adaptivity.nonlinear import with_sampled_quantities
from lrsg_mpi.adaptivity.rounds import Round
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.solvers.task import Outcome

_GLANCE_SUFFICES, _GLANCE_CONFIRMS = 0.1, 0.45  # shares of the aim under which a glance is believed
_VERY_WIDE = 4000  # terms times rank, from which an assessment costs several solves
_SMALL = 3e7  # multiply-adds of a projection, below which every assessment is thorough


def estimated(
    bench: Workbench, length: FieldLength, solution: LowRank, outcome: Outcome | None, effort: Effort
) -> Round:
    """Collective."""
    operator, goal, chaos = bench.operator, bench.goal, bench.chaos

    def as_round(found: Assessment) -> Round:
        result = Round.of(chaos, found, outcome, length.deviation(found), length.counts)
        return with_sampled_quantities(result, bench.parts, bench.group)

    with bench.monitor.phase("estimate"):
        suffices = _glance_suffices(bench, solution.rank, outcome, effort)
        statistics = Statistics(bench.parts, operator, chaos, solution)
        length.probe(statistics)
        if chaos is not None and suffices and is_easy(bench, solution.rank):
            result = as_round(glance(bench.parts, operator, bench.solver, chaos, statistics))
            if (result.errors.total or 0.0) < suffices * goal.aim and length.is_enough(result):
                return result
            del result
        statistics.solution = LowRank(operator.with_ghosts(solution.y, solution.rank), solution.z)
        return as_round(assess(bench.parts, bench.mean, bench.solver, chaos, statistics, effort))


def is_easy(bench: Workbench, rank: int) -> bool:
    """Whether a glance is both sound and worth while. Collective."""
    return is_dear(bench, rank) and is_mild(bench.parts, bench.operator, bench.chaos)


def is_dear(bench: Workbench, rank: int) -> bool:
    """Whether a whole assessment at this rank takes a time that is worth saving."""
    return bench.operator.all_rows * bench.operator.terms * rank**2 > _SMALL


def _glance_suffices(bench: Workbench, rank: int, outcome: Outcome | None, effort: Effort) -> float:
    if outcome is None:
        return _GLANCE_CONFIRMS if effort.confirms else 0.0
    if outcome.rank != rank or bench.operator.n_xi == 1:
        return 0.0
    return _GLANCE_CONFIRMS if bench.operator.terms * rank > _VERY_WIDE else _GLANCE_SUFFICES
