"""All that is known of one solution's errors against the PDE's own."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace

import numpy as np

from lrsg_mpi.adaptivity.answer import Answer
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.mesh_adaptivity.comparison import Comparison, compared, problem_of
from lrsg_mpi.mesh_adaptivity.energy import EnergyNorm, energy_survey, stochastic_errors
from lrsg_mpi.mesh_adaptivity.hidden_data import Hidden, hidden_data
from lrsg_mpi.mesh_adaptivity.nodal_rows import fetched
from lrsg_mpi.mesh_adaptivity.quantity_errors import quantity_survey
from lrsg_mpi.mesh_adaptivity.readings import ENERGY, Estimate, Reading
from lrsg_mpi.results.error_model import Errors
from lrsg_mpi.results.statistics import moments

_NODAL_FACTOR = 2.0  # from the two meshes' difference at a node to the error there
_MOST_LEVEL = 1e3  # standard deviations: a larger mean is taken for an offset
_MILD = 0.05  # two meshes that differ by less in energy leave no layer unresolved


@dataclass(frozen=True)
class Findings:
    """The targets are the quantities, or else the energy norm."""

    bench: Workbench
    answer: Answer
    estimates: dict[str, Estimate]  # of the mesh's error, by target
    indicators: dict[str, Array]  # as in a `Survey`
    nodal: Array  # the mesh's part of `ErrorModel.nodal`
    others: Errors  # from all causes but the mesh, in the targets' measure
    hidden: Hidden

    @property
    def is_energy(self) -> bool:
        """Whether the errors are relative ones in the energy norm."""
        return ENERGY in self.estimates

    @property
    def mesh(self) -> float:
        """The largest error of a target."""
        return max((estimate.relative for estimate in self.estimates.values()), default=0.0)

    @property
    def from_data(self) -> float:
        """The largest part of such an error that stands for hidden data."""
        return max((own.hidden / own.reading.scale for own in self.estimates.values()), default=0.0)

    @property
    def field(self) -> float:
        """The error of the statistics from the modes left out, unless the user fixed their number."""
        truncation = self.bench.parts.truncation
        return (self.others.field or 0.0) if truncation and not truncation.is_fixed else 0.0

    def total(self, mesh: float) -> float:
        """With this error from the mesh. In energy, the causes are orthogonal."""
        others = self.others.total or 0.0
        return math.hypot(mesh, others) if self.is_energy else mesh + others


def examine(
    bench: Workbench,
    answer: Answer,
    earlier: Mapping[str, Estimate],
    earlier_mean: Array | None,
    pause: Callable[[], None],
) -> Findings:
    """`earlier` and `earlier_mean`, at this mesh's local nodes, are from the mesh before. Collective."""
    assert answer.error_model is not None
    others, gain = answer.errors, 0.0
    with compared(bench, answer.factors, pause) as comparison:
        norm = EnergyNorm(comparison.fine.setting, comparison.fine.bench.parts.nodes)
        survey = energy_survey(comparison, norm)
        energy = survey.readings[ENERGY].scale
        is_mild = survey.readings[ENERGY].gross < _MILD * energy
        if bench.parts.outputs:
            noise = {name: own.mean + own.std for name, own in answer.error_model.quantities.items()}
            survey = quantity_survey(comparison, energy, noise)
        else:
            norm, whole = EnergyNorm(comparison.coarse.setting, bench.parts.nodes), comparison.coarse.whole
            parts = stochastic_errors(bench, norm, answer.factors, answer.error_model.nodal[:, 2])
            solver, chaos = (error / energy for error in parts)
            others = replace(others, solver=solver, chaos=chaos, total=math.hypot(solver, chaos))
            gain = 0.0 if earlier_mean is None else norm((whole.y @ whole.z[0] - earlier_mean)[:, None])
        nodal = nodal_errors(comparison)
    estimates = {
        name: earlier[name].then(name, reading, gain)
        if name in earlier
        else Estimate.first(name, reading, is_mild=is_mild)
        for name, reading in survey.readings.items()
    }
    estimates, hidden = with_hidden_data(bench, estimates)
    return Findings(bench, answer, estimates, survey.indicators, nodal, others, hidden)


def with_hidden_data(
    bench: Workbench, estimates: Mapping[str, Estimate]
) -> tuple[dict[str, Estimate], Hidden]:
    """The estimates with what neither of the two meshes sees, and that itself. Collective."""
    problem, hidden = problem_of(bench), Hidden()
    if problem.may_hide_data:
        hidden = Hidden(**bench.group.from_root(lambda: asdict(hidden_data(problem.whole, problem.model)[0])))
        problem.may_hide_data = not hidden.is_settled
    return {
        name: replace(own, hidden=_hidden_error(name, own.reading, hidden)) for name, own in estimates.items()
    }, hidden


def _hidden_error(target: str, reading: Reading, hidden: Hidden) -> float:
    """A share of the data moves a target by about that share of its variation."""
    if target == ENERGY:  # the end of a Dirichlet part is singular
        return (hidden.share + math.sqrt(hidden.of_parts)) * reading.scale
    # The variation does not show the level of the whole field, which a heater's area or a film sets.
    level = min(abs(reading.values[0]), _MOST_LEVEL * reading.scale)
    return hidden.share * max(reading.variation, reading.scale) + hidden.of_level * level


def nodal_errors(comparison: Comparison) -> Array:
    """Of the mean, of the standard deviation and of realisations, at the local coarse nodes. Collective."""
    rows = _NODAL_FACTOR * changes_at_nodes(comparison.carried, comparison.fine.whole)[0]
    return fetched(
        comparison.group, comparison.fine.bench.parts.nodes, rows, comparison.coarse.bench.parts.nodes
    )


def changes_at_nodes(old: LowRank, new: LowRank) -> tuple[Array, float]:
    """Their sizes, in the columns of `ErrorModel.nodal`, and the largest local standard deviation."""
    (old_mean, old_variance), (mean, variance) = (moments(x.y, x.z) for x in (old, new))
    shift, squares = moments(np.hstack([new.y, -old.y]), np.hstack([new.z, old.z]))
    changes = [mean - old_mean, np.sqrt(variance) - np.sqrt(old_variance), np.sqrt(shift**2 + squares)]
    return np.abs(np.column_stack(changes)), math.sqrt(variance.max(initial=0))
