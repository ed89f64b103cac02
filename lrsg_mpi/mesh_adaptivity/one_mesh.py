"""The mesh's error of a solution that was found on one mesh alone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Backend
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.mesh_adaptivity.comparison import compared
from lrsg_mpi.mesh_adaptivity.energy import EnergyNorm, energy_survey
from lrsg_mpi.mesh_adaptivity.findings import nodal_errors, with_hidden_data
from lrsg_mpi.mesh_adaptivity.quantity_errors import quantity_survey, spread_scale
from lrsg_mpi.mesh_adaptivity.readings import ENERGY, Estimate
from lrsg_mpi.mesh_adaptivity.refinable import RefinableProblem
from lrsg_mpi.options import Options
from lrsg_mpi.problems.model_problem import ModelProblem
from lrsg_mpi.problems.problem import Problem
from lrsg_mpi.results.statistics import moments
from lrsg_mpi.solvers.monitor import Monitor
from lrsg_mpi.stochastic.chaos import Chaos


@dataclass(frozen=True)
class MeshErrors:
    """Estimates against the PDE's own solution. Large ones only show that the mesh is too coarse."""

    energy: float  # relative, in the energy norm
    field: (
        float  # the largest nodal error of the mean or the standard deviation, over the largest of the latter
    )
    quantities: dict[str, float]  # the larger of those two errors, over the standard deviation
    mean_errors: dict[str, float]  # in each quantity's units
    std_errors: dict[str, float]


def mesh_errors(
    problem: Problem, chaos: Chaos, solution_at: Callable[[Array], LowRank], backend: Backend
) -> MeshErrors:
    """`problem` has been discretised, and `solution_at` gives the factors at some nodes. Collective."""
    group = backend.group
    refinable = RefinableProblem(problem, group)
    refinable.fixed_degree = 0
    if isinstance(problem, ModelProblem):
        refinable.expansion = problem.expansion
    bench = Workbench(refinable, Options(accuracy=0.01), backend, Monitor(), None)
    bench.use(chaos)
    with compared(bench, solution_at(bench.parts.nodes), lambda: None) as comparison:
        fine = comparison.fine
        energy = energy_survey(comparison, EnergyNorm(fine.setting, fine.bench.parts.nodes)).readings[ENERGY]
        readings = quantity_survey(comparison, energy.scale, {}).readings
        worst = group.max(nodal_errors(comparison)[:, :2].max(initial=0))
        mean, variance = moments(fine.whole.y, fine.whole.z)
    high, low, spread = (group.max(part.max(initial=-np.inf)) for part in (mean, -mean, np.sqrt(variance)))
    first = {name: Estimate.first(name, reading) for name, reading in (readings | {ENERGY: energy}).items()}
    estimates, _ = with_hidden_data(bench, first)
    return MeshErrors(
        estimates.pop(ENERGY).relative,
        worst / spread_scale(spread, high + low, max(high, low)),
        {name: estimate.relative for name, estimate in estimates.items()},
        *({name: estimate.errors[part] for name, estimate in estimates.items()} for part in range(2)),
    )
