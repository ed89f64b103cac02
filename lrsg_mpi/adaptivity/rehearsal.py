"""The coarse stage of a solve to an accuracy: the whole loop, on a lattice with a few thousand unknowns.

It finds the modes, the basis and Z. They are only a guess, which the rounds on the mesh then judge.
"""

import numpy as np

from lrsg_mpi.adaptivity.loop import refine
from lrsg_mpi.adaptivity.measure import Statistics
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.options import Options
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.problems.overlay import Overlay
from lrsg_mpi.solvers.driver import prepare
from lrsg_mpi.solvers.monitor import PHASES, Monitor

_FUNCTIONS = 2400
_LEAST_ROWS = 20_000  # of a process: with fewer, the rounds on the mesh cost less than one more on rank 0
# Shares of the accuracy.
_FOR_LATTICE = 0.85  # the mesh may show a little more error
_FOR_ITERATION, _TOO_MUCH_FOR_ITERATION = 0.12, 0.25
# The residual to resolve. What the products miss is rough, and moves y far less than its norm suggests.
_RESOLVED_PER_ACCURACY, _ROUGHEST = 10.0, 0.02
_LIKELY_GAP = 0.01  # between the lattice's means and the mesh's, relative to the spread
_LEAST_REDUCTION = 0.03
_MOST_PASSES = 3
_WORDS = {PHASES["solve"]: "solving"}  # not on the fine grid


class _Rehearsal(Workbench):
    """More modes are assembled on the mesh, whose bench keeps them."""

    blindness = 1.4  # typical of a rough field: the lattice misses its shortest waves

    def __init__(self, fine: Workbench) -> None:
        self._fine, self.overlay = fine, Overlay(fine.parts, fine.operator.pattern, _FUNCTIONS, fine.group)
        options = Options(accuracy=_FOR_LATTICE * fine.goal.aim, max_rank=fine.options.max_rank)
        monitor = Monitor(lambda text, _: fine.monitor.say(f"coarse stage: {_WORDS.get(text, text)}", 0.0))
        if on_step := fine.monitor.on_step:  # a checkpoint then keeps nothing, but hears a signal
            monitor.on_step = lambda _: on_step(_nothing(fine))
        super().__init__(fine.problem, options, fine.operator.backend, monitor, None)

    def discretise(self, modes: int | None) -> Discretisation:
        if modes is not None:
            self._fine.lengthen(modes)
        return self.overlay.projected(self._fine.parts)

    def left_out(self) -> Discretisation | None:
        truncation = self.parts.truncation
        probes = self._fine.left_out() if truncation and not truncation.is_fixed else None
        return probes and self.overlay.projected(probes)


def rehearsed(bench: Workbench, start: LowRank | None) -> LowRank | None:
    """Move the bench to a basis that should meet the accuracy, and solve in it. Collective.

    None, with the basis as it was, if a rehearsal has failed, or would not pay, as after an earlier `start`.
    """
    if not _pays(bench) or (start and (len(start.z) > 1 or bench.group.any(start.y.any()))):
        return None
    bench.monitor.step(_nothing(bench), 1.0, bench.goal.aim, 0)
    prepare(bench.task(bench.goal.aim))
    try:
        with bench.monitor.phase("coarse"):
            found = _on_lattice(bench)
        return found and _on_mesh(bench, *found)
    except InputError:  # the rounds on the mesh will say what is wrong, if anything is
        bench.use(bench.parts.chaos(0))
        return None


def _nothing(bench: Workbench) -> LowRank:
    return LowRank(np.zeros((bench.parts.rows, 1)), np.ones((1, 1)))


def _pays(bench: Workbench) -> bool:
    goal, parts = bench.goal, bench.parts
    is_adaptive = goal.accuracy is not None and goal.may_grow and bench.options.method == "multilevel"
    is_large = bench.operator.all_rows >= _LEAST_ROWS * bench.group.size
    return (
        is_adaptive
        and is_large
        and bool(parts.variables)
        and parts.points is not None
        and not parts.shortfall
    )


def _on_lattice(bench: Workbench) -> tuple[LowRank, Array] | None:
    """The solution, carried to the mesh, and the scales of its errors."""
    coarse = _Rehearsal(bench)
    best = refine(coarse, coarse.run(None)).best
    errors = best.errors
    # Too few modes are no fault of the lattice, and the loop then asks for no more than they allow.
    if not (errors.solver or 0.0) + (errors.chaos or 0.0) <= max(bench.goal.aim, errors.field or 0.0):
        return None
    bench.use(best.chaos)
    start = bench.operator.zero(best.solution.z)
    coarse.overlay.prolong(best.solution.y, start.y)
    return start, best.assessment.scales


def _on_mesh(bench: Workbench, solution: LowRank, scales: Array) -> LowRank:
    """The error that an iteration leaves is about its change, times the reduction of the residual."""
    aim, rows, error = bench.goal.aim, bench.parts.rows, _LIKELY_GAP
    mean = LowRank(solution.y[:rows] @ solution.z[:1].T, np.eye(len(solution.z), 1))
    statistics = Statistics(bench.parts, bench.operator, bench.chaos, mean)
    smallest = min(_RESOLVED_PER_ACCURACY * aim, _ROUGHEST) / bench.solver.contrast
    for _ in range(_MOST_PASSES):
        reduction = min(_FOR_ITERATION * aim / error, _LEAST_REDUCTION)
        before = solution.y[:rows] @ solution.z[0]
        solution = bench.improve(solution, reduction, smallest)
        change = statistics.shifted(solution.y[:rows] @ solution.z[0] - before)
        error = reduction * statistics.relative(change, scales).max()
        if error <= _TOO_MUCH_FOR_ITERATION * aim:
            break
    return solution
