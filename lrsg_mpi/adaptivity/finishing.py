"""From the best round to the result: the final compression, the true residual, and the Dirichlet data."""

from dataclasses import replace

import numpy as np

from lrsg_mpi.adaptivity.measure import Statistics
from lrsg_mpi.adaptivity.rounds import Round, leading
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.solvers.monitor import CONCLUDING
from lrsg_mpi.stochastic.chaos import Chaos

_OF_THE_ERROR = 0.25  # the compression may add this share of the error that there is already
_OF_THE_ROOM = 0.5  # and no more than this share of what the aim has left
_PLAUSIBLE_RESIDUAL = 0.3  # a cut that leaves more has spoilt the forces in a stiff part, if not the values


def compressed(bench: Workbench, best: Round) -> tuple[Round, float]:
    """The round cut to the smallest rank that both the accuracy and the tolerance allow, and its residual."""
    bench.use(best.chaos)
    outcome, solution, total = best.outcome, best.solution, best.errors.total or 0.0
    if outcome is not None and solution.rank == outcome.rank:
        return best, outcome.residual
    bench.monitor.say(CONCLUDING)
    if best.assessment.is_glance:  # the start was cut already
        return best, bench.operator.relative_residual(solution)
    aim = bench.goal.aim
    allowed = max(_OF_THE_ERROR * total, 0.05 * aim)
    allowed = min(allowed, _OF_THE_ROOM * (aim - total)) if total <= aim else 0.05 * aim

    def choose() -> list[Array]:
        outlook = best.assessment.outlook
        assert outlook is not None
        z = solution.z if outcome is not None else outlook.ordered_directions(outlook.start)[0]
        return [
            np.ascontiguousarray(z[:, : outlook.fewest_columns(z, outcome.rank if outcome else 1, allowed)])
        ]

    (z,) = bench.group.decide(choose)
    y = solution.y[: bench.parts.rows]
    cut = LowRank(y[:, : z.shape[1]].copy() if outcome else y @ (solution.z.T @ z), z)
    for candidate in (cut, solution):
        result = _with_solution(bench, best, candidate) if candidate is cut else best
        is_known = outcome is not None and candidate.rank == outcome.rank
        residual = outcome.residual if outcome and is_known else bench.operator.relative_residual(candidate)
        is_accurate = (result.errors.total or 0.0) <= max(aim, 1.2 * total * (total > aim))
        if outcome is None:
            is_bounded = residual <= _PLAUSIBLE_RESIDUAL or candidate is solution
        else:
            is_bounded = residual <= max(bench.goal.bound or 1.0, outcome.residual)
        if is_accurate and is_bounded:
            return result, residual
    assert outcome is not None  # more columns raised the residual over its bound, which must hold
    return _with_solution(bench, best, leading(outcome)), outcome.residual


def _with_solution(bench: Workbench, best: Round, cut: LowRank) -> Round:
    found = best.assessment
    loss = found.statistics.distance(Statistics(bench.parts, bench.operator, best.chaos, cut))
    before = Round.of(best.chaos, found, best.outcome, best.field, best.counts_field)
    after = Round.of(
        best.chaos,
        replace(found, solution=cut, rank=found.rank + loss),
        best.outcome,
        best.field,
        best.counts_field,
    )
    # Sampled quantities may have enlarged the errors.
    factor = (best.errors.total or 1.0) / (before.errors.total or 1.0)
    return after.enlarged(factor, best.cancelled)


def with_boundary(problem: Discretisation, chaos: Chaos | None, solution: LowRank, group: Group) -> LowRank:
    """The solution on all local nodes. Dirichlet data adds the columns that z does not span. Collective."""
    rows, data, z = problem.rows, problem.boundary_values(chaos), solution.z
    used = group.sum(data.y.any(axis=0)) > 0
    weights = data.z[:, used].T @ z
    missing = np.flatnonzero(
        group.broadcast(np.abs(z @ weights.T - data.z[:, used]).max(axis=0, initial=0) > 1e-14)
    )
    weights[missing] = 0
    y = np.zeros((len(problem.nodes), solution.rank + len(missing)))
    y[:rows, : solution.rank] = solution.y[:rows, : solution.rank]
    y[rows:] = np.hstack([data.y[:, used] @ weights, data.y[:, used][:, missing]])
    return LowRank(y, np.hstack([z, data.z[:, used][:, missing]]))
