"""Targets that have no limit as the mesh is refined, since the solution is infinite at a point source."""

import numpy as np

from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.mesh_adaptivity.comparison import problem_of
from lrsg_mpi.mesh_adaptivity.readings import ENERGY
from lrsg_mpi.problems.discretisation import ExtremeOutput, FormulaOutput
from lrsg_mpi.problems.model import Form, FormTerm
from lrsg_mpi.results.responses import formula_of


def unbounded_targets(bench: Workbench) -> dict[str, str]:
    """Each with the place of the source. Collective."""
    group, parts, setting = bench.group, bench.parts, problem_of(bench).setting
    assert setting is not None
    laws = [variable.distribution for variable in setting.bound.model.variables]
    points = [term for term in setting.terms if term.form == Form.POINT_LOAD]
    found: dict[str, str] = {}
    for source in (term for term in points if not term.output and term.patches[0].weights.any()):
        patch, place = source.patches[0], format_point(np.array(source.point))
        touched = np.isin(parts.nodes, patch.nodes[np.abs(patch.shape_values) > 1e-9])
        if not group.any(touched[: parts.rows].any()):  # a wall with Dirichlet data takes it all
            continue
        rate = float(patch.weights.sum()) * source.factor.expectation(laws)
        found |= {term.output: place for term in points if term.output and _coincide(term, source)}
        for name, output in parts.outputs.items():
            if isinstance(output, ExtremeOutput) and (rate >= 0 if output.largest else rate <= 0):
                found |= {} if group.any((touched & ~output.chosen).any()) else {name: place}
        found |= {} if parts.outputs else {ENERGY: place}
    for name, output in parts.outputs.items():
        if isinstance(output, FormulaOutput):
            names = [variable.name for variable in parts.variables]
            operands = formula_of(output.text, dict.fromkeys(parts.outputs), names, 1).operands  # type: ignore[arg-type]
            for other in operands.keys() & found.keys():
                found[name] = min(found[other], found.get(name, found[other]))
    return found


def _coincide(one: FormTerm, other: FormTerm) -> bool:
    return np.array_equal(one.patches[0].coordinates, other.patches[0].coordinates)
