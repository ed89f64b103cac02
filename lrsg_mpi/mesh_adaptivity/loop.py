"""Solve, estimate, mark, refine: the loop that adapts the mesh. docs/mesh-adaptivity.md describes it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from lrsg_mpi.adaptivity.answer import Answer
from lrsg_mpi.adaptivity.verdict import Verdict
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.mesh_adaptivity.comparison import problem_of, require_room_to_compare
from lrsg_mpi.mesh_adaptivity.data_refinement import refined_for_data
from lrsg_mpi.mesh_adaptivity.findings import Findings, examine
from lrsg_mpi.mesh_adaptivity.history import History, Keeper
from lrsg_mpi.mesh_adaptivity.limits import unbounded_targets
from lrsg_mpi.mesh_adaptivity.marking import Refinement, marks_for_width, refined_towards, replayed
from lrsg_mpi.mesh_adaptivity.nodal_rows import interpolated
from lrsg_mpi.mesh_adaptivity.plan import FIRST_ACCURACY, Plan, planned
from lrsg_mpi.mesh_adaptivity.refinable import RefinableProblem
from lrsg_mpi.mesh_adaptivity.thinning import thinned
from lrsg_mpi.mesh_adaptivity.verdict import concluded
from lrsg_mpi.options import Options
from lrsg_mpi.problems.problem import Problem
from lrsg_mpi.status import Status

_MOST_STEPS = 60
_MOST_NODES = {2: 500_000, 3: 150_000}  # by default: the estimate's mesh has 4 or 8 times as many
_CELLS_PER_HALF_WAVE = 2.0  # of a lognormal field's fastest mode, before the first solve
_MOST_FIRST_NODES = 2000  # that this may take
_FIRST_HIDDEN = 0.1  # the share of the data that the first solve may be blind to
_FIRST_REDUCTION = 3e-3  # of the residual on a new mesh, before any error is estimated there

BenchMaker = Callable[[Problem, float], Workbench]  # for a problem and an accuracy


@dataclass(frozen=True)
class _Step:
    """A mesh that is ready to be solved on."""

    bench: Workbench
    history: History
    start: LowRank | None = None
    earlier_mean: Array | None = None  # that of the mesh before, at this one's local nodes


def adapt_mesh(
    problem: Problem, options: Options, group: Group, make_bench: BenchMaker, keeper: Keeper
) -> tuple[Workbench, Answer]:
    """The answer to `options.accuracy` against the PDE's own solution, and its bench. Collective."""
    assert options.accuracy is not None
    step = _first_step(RefinableProblem(problem, group), options, group, make_bench, keeper)
    unbounded, found, limit = unbounded_targets(step.bench), None, "steps"
    for _ in range(_MOST_STEPS):
        answer = None
        try:
            answer = keeper.answer(step.bench, step.start, step.history)
            if answer.error_model is None or answer.verdict.status not in (
                Status.CONVERGED,
                Status.INACCURATE,
            ):
                return step.bench, answer
            found = _examined(step, answer, keeper)
            plan = planned(found, options.accuracy, unbounded)
            if plan is None:
                limit = ""
                break
            step = _next_step(step, found, plan, make_bench)
        except _AtLimit as reached:
            limit = str(reached)
            break
        except (InputError, MemoryError) as error:  # of memory, or of data that only a finer mesh meets
            if isinstance(error, MemoryError) and group.size > 1:  # the others do not know of it
                raise
            failure = str(error) if isinstance(error, InputError) else "The memory has run out."
            if found is not None:
                limit = failure
                break
            if answer is None:
                raise
            verdict = Verdict(Status.INACCURATE, f"The mesh's error cannot be estimated. {failure}")
            return step.bench, replace(answer, verdict=replace(verdict, warnings=answer.verdict.warnings))
    assert found is not None
    return found.bench, concluded(thinned(found, options.accuracy), options.accuracy, unbounded, limit)


class _AtLimit(Exception):
    """The mesh cannot be refined. All processes raise it."""


def _first_step(
    problem: RefinableProblem, options: Options, group: Group, make_bench: BenchMaker, keeper: Keeper
) -> _Step:
    """On the user's mesh, or on the one that an earlier run had reached."""
    history, transfer = keeper.history(), None
    if history.accuracy is None:
        marks = _marks_for_field(problem, options, group) if problem.model.is_lognormal else []
        with blame(problem.origin), group.together():
            if group.is_root:
                marks += _marks_for_data(problem, marks, options)
        history = History(marks)
    if group.any(history.marks):
        with group.together():
            transfer = replayed(problem.grid, history.marks) if group.is_root else None
        if group.any(transfer):  # else the checkpoint is refused, as one of another problem
            problem = problem.on(group, transfer)
    accuracy = history.accuracy or FIRST_ACCURACY
    return _Step(make_bench(problem, accuracy), replace(history, accuracy=accuracy))


def _marks_for_field(problem: RefinableProblem, options: Options, group: Group) -> list[Array]:
    """On rank 0. Divided by a lognormal field, the equation diverges on cells wider than its modes."""
    with blame(problem.origin):
        problem.expansion = expansion = problem.expand(group, problem.bound)
    assert expansion is not None
    width = math.pi / max(_CELLS_PER_HALF_WAVE * expansion.highest_frequency, 1e-300)
    with group.together():
        most_nodes = min(options.max_nodes or _MOST_FIRST_NODES, _MOST_FIRST_NODES)
        return marks_for_width(problem.grid, width, most_nodes) if group.is_root else []


def _marks_for_data(problem: RefinableProblem, earlier: list[Array], options: Options) -> list[Array]:
    """On rank 0: those that follow the `earlier` ones. A solve that sees none of the data shows nothing."""
    transfer = replayed(problem.grid, earlier) if earlier else None
    start = problem if transfer is None else problem.on(Group(), transfer)
    return refined_for_data(start, _FIRST_HIDDEN, _most_nodes(options, problem)).marks


def _most_nodes(options: Options, problem: RefinableProblem) -> int:
    return options.max_nodes or _MOST_NODES[problem.grid.dim]


def _examined(step: _Step, answer: Answer, keeper: Keeper) -> Findings:
    bench = step.bench
    with bench.monitor.phase("estimate"):
        found = examine(bench, answer, step.history.estimates, step.earlier_mean, keeper.pause)
    bench.monitor.say(
        f"mesh of {bench.parts.n_x:,} nodes: {len(answer.factors.z):,} polynomials, "
        f"rank {answer.factors.rank}, estimated error {found.mesh:.1e} from the mesh and "
        f"{found.others.total:.1e} from the rest"
    )
    return found


def _next_step(step: _Step, found: Findings, plan: Plan, make_bench: BenchMaker) -> _Step:
    """Refine as planned, and carry the factors, the basis and the modes over."""
    old, factors, group = found.bench, found.answer.factors, found.bench.group
    problem, history = problem_of(old), replace(step.history, accuracy=plan.accuracy)
    problem.may_lengthen = plan.may_lengthen
    if plan.weights:
        refinement = _refinement(found, plan)
        transfer = refinement.transfer if refinement else None
        problem = problem.on(group, transfer)
        require_room_to_compare(group, problem.bound.cell_counts, old.operator.terms, factors.rank)
        bench = make_bench(problem, plan.accuracy)
        y = interpolated(group, transfer, old.parts.nodes, factors.y, bench.parts.nodes)
        marks = [*history.marks, *refinement.marks] if refinement else []
        history, mean = replace(history, marks=marks, estimates=found.estimates), y @ factors.z[0]
    else:
        bench, y, mean = make_bench(problem, plan.accuracy), factors.y, step.earlier_mean
    bench.use(old.chaos)
    (z,) = group.decide(lambda: [np.linalg.qr(factors.z)[0]])
    start = LowRank(y[: bench.parts.rows] @ (factors.z.T @ z), z)
    return _Step(bench, history, bench.improve(start, _FIRST_REDUCTION), mean)


def _refinement(found: Findings, plan: Plan) -> Refinement | None:
    """On rank 0. Collective."""
    bench, refinement = found.bench, None
    with bench.monitor.phase("assembly"), bench.group.together():
        if bench.group.is_root:
            problem = problem_of(bench)
            grid, reduction = problem.grid, plan.reduction ** (1 + found.is_energy)
            indicators = _combined(found.indicators, plan.weights, grid.cell_count)
            most_nodes = _most_nodes(bench.options, problem)
            if plan.hidden_share is not None:
                refinement = refined_for_data(problem, plan.hidden_share, most_nodes)
            else:
                refinement = refined_towards(
                    grid, indicators, reduction, most_nodes, may_cut=problem.fits_any_cells
                )
    if limit := bench.group.from_root(lambda: refinement and not refinement.marks and refinement.limit):
        raise _AtLimit(limit)
    return refinement


def _combined(indicators: Mapping[str, Array], weights: Mapping[str, float], cells: int) -> Array:
    """Where no cell can be blamed, all are."""
    total = np.zeros(cells)
    for name, weight in weights.items():
        size = indicators[name].sum()
        total += weight * (indicators[name] / size if 0 < size < math.inf else 1 / cells)
    return total
