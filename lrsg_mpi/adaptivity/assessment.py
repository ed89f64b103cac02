"""The errors that the iteration, the rank and the basis leave in a solution's statistics.

The residual is solved for along a few directions. With y, the results span most of the error. The problem
is projected on them, and rank 0 solves that on ever larger index sets. docs/accuracy.md has the reasons.
"""

import math
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.adaptivity.couplings import Couplings
from lrsg_mpi.adaptivity.gauges import Gauges
from lrsg_mpi.adaptivity.margin import Margin, margin_of, shifts_of
from lrsg_mpi.adaptivity.mean_solves import MeanSolver
from lrsg_mpi.adaptivity.measure import SQUARE, Change, Deviation, Statistics
from lrsg_mpi.adaptivity.outlook import Outlook
from lrsg_mpi.adaptivity.probes import Probes, choose_probes, span_of
from lrsg_mpi.adaptivity.reduced import ReducedProblem
from lrsg_mpi.adaptivity.subspace import find_subspace
from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.stochastic.chaos import Chaos

_PROBES = 30  # with the adjoints; two more columns then fill two panels
_MOST_FIRST_PROBES = 126
_MOST_ADJOINTS = 8
_SLACK = 0.05  # of the resolution, for the projected terms
_FOR_OUTPUTS = 0.03  # and of that, since an output's spread may be far below the field's


@dataclass(frozen=True)
class Effort:
    """How an assessment is made."""

    seed: int
    resolution: float  # the smallest error that matters; 0 for exact products
    lacks_rank: bool  # then there are more probes, as they become the next solution's new columns
    confirms: bool  # the solution was planned to meet the aim, so that a glance may do


@dataclass
class Assessment:
    solution: LowRank
    statistics: Statistics
    iteration: Deviation
    rank: Deviation
    chaos: Deviation | None  # None where the user gave the G_l
    correction: Deviation  # signed, from the solution to the reference
    scales: Array  # of the field and of each linear output
    rounding: float  # the part of the relative error that no iteration removes
    shapes: tuple[Chaos | None, Array] | None = None  # as in `ErrorModel`, unless the outlook gives them
    limit: str = ""  # see `Reference`
    rate: float = math.inf  # likewise
    new: Array | None = None  # the spatial vectors beside y
    outlook: Outlook | None = None  # on rank 0

    @property
    def is_glance(self) -> bool:
        """Then there is no outlook, on any process."""
        return self.shapes is not None

    def relative(self, *causes: Deviation | None) -> float:
        """The largest error of any statistic that these causes leave together."""
        return float(self.by_statistic(*causes).max())

    def by_statistic(self, *causes: Deviation | None) -> Array:
        """The same for the field, and for each linear output."""
        total = sum((cause for cause in causes if cause is not None), self.statistics.none())
        return self.statistics.relative(total, self.scales)


def first_margin(problem: Discretisation, chaos: Chaos, z: Array, lengths: Array) -> tuple[Array, Margin]:
    """The shifts and the margin, before anything is known but the `lengths` of the columns of y."""
    shifts = shifts_of(problem)
    return shifts, margin_of(
        chaos, shifts, np.linalg.norm(z * lengths, axis=1), np.ones(len(chaos.variables))
    )


def assess(
    problem: Discretisation,
    mean: MeanProblem,
    solver: MeanSolver,
    chaos: Chaos | None,
    statistics: Statistics,
    effort: Effort,
) -> Assessment:
    """Collective."""
    operator, group, solution = mean.operator, mean.operator.group, statistics.solution
    z, lengths = solution.z, statistics.column_lengths()
    growth: tuple[Array, Margin] | None = None
    span = z

    def plan() -> list[Array]:
        nonlocal growth, span
        if chaos is not None and chaos.variables:
            growth = first_margin(problem, chaos, z, lengths)
        span = span_of(z, statistics.coefficients[:, :_MOST_ADJOINTS])
        couplings = Couplings.between(problem, growth[1].chaos if growth else chaos, chaos)
        count = _PROBES - min(len(statistics.outputs), _MOST_ADJOINTS)
        if len(z) == 1:  # each variable brings a direction of its own
            count = max(count, min(couplings.size, _MOST_FIRST_PROBES))
        elif effort.lacks_rank:
            count = max(count, solution.rank // 2)
        return choose_probes(couplings, z, span, count, effort.seed).to_arrays()

    probes = Probes.from_arrays(group.decide(plan))
    # With the solution for an output's weights in the subspace, its error is found however small it is.
    adjoints = statistics.mean_weights()[:, :_MOST_ADJOINTS]
    resolution = _SLACK * effort.resolution * (_FOR_OUTPUTS if statistics.outputs else 1.0)
    subspace = find_subspace(operator, solver, solution, probes, adjoints, resolution)
    gauges = Gauges.of(
        problem,
        [solution.y, subspace.new],
        [subspace.v, statistics.std[: problem.rows, None]],
        list(statistics.outputs.values()),
        statistics.floors,
        group,
    )
    outlook = None

    def look() -> list[Array]:
        nonlocal outlook
        reduced = ReducedProblem(problem, z, subspace, gauges, mean.weights, solver.contrast)
        outlook = Outlook(reduced, chaos, z, span, growth)
        return [np.array(outlook.factors(subspace, probes)), *outlook.changes()]

    (rank_factor, chaos_factor, unresolved), *arrays = group.decide(look)
    iterated, galerkin, exact = (
        statistics.deviation(subspace.v, Change(*part)) for part in (arrays[:5], arrays[5:10], arrays[10:])
    )
    scales = statistics.scales(exact)
    beyond = exact.beyond(galerkin, chaos_factor)
    beyond.nodal[: problem.rows, :SQUARE] += unresolved * scales[0]
    beyond.outputs[:, :SQUARE] += unresolved * scales[1:, None]
    rounding = statistics.shifted(solver.rounding * statistics.mean[: problem.rows])
    return Assessment(
        solution,
        statistics,
        iterated.size() + rounding,
        galerkin.beyond(iterated, rank_factor),
        None if chaos is None else beyond,
        exact,
        scales,
        statistics.relative(rounding, scales).max(),
        limit=group.allgather(outlook and outlook.limit)[0],
        rate=group.allgather(outlook.rate if outlook else math.inf)[0],
        new=subspace.new,
        outlook=outlook,
    )
