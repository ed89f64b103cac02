"""From a model's output terms to the outputs of its discretisation."""

from collections.abc import Mapping, Sequence

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.grid import numbered_blocks
from lrsg_mpi.problems.columns import summed
from lrsg_mpi.problems.discretisation import ExtremeOutput, FormulaOutput, LinearOutput, Output, Separated
from lrsg_mpi.problems.integrals import Vectors
from lrsg_mpi.problems.model import FormTerm, OutputSpec
from lrsg_mpi.problems.outflow import outflow
from lrsg_mpi.problems.setting import Setting
from lrsg_mpi.stochastic.distributions import Distribution


def outputs_of(
    setting: Setting, terms: Sequence[FormTerm], laws: Sequence[Distribution], weights: Mapping[str, Vectors]
) -> dict[str, Output]:
    """`weights` has the integrals of the sums and averages. Collective."""
    group, owned = setting.group, np.flatnonzero(setting.space.owned)
    outputs: dict[str, Output] = {}
    for spec in setting.bound.model.outputs:
        if spec.kind == "expression":
            outputs[spec.name] = FormulaOutput(spec.text, spec.unit)
        elif spec.kind == "outflow":
            outputs[spec.name] = outflow(setting, spec, terms, laws)
        elif spec.name in weights:
            total = summed(group, laws, len(owned), [(slice(None), weights[spec.name].at(owned))])
            if spec.kind == "average":
                size = group.total(total.columns.sum())
                _refuse_if_empty(spec, size)
                total = Separated(total.columns / size, total.factors)
            outputs[spec.name] = LinearOutput(total, unit=spec.unit)
        else:
            chosen = nodes_of(setting, next(term for term in terms if term.output == spec.name))[owned]
            _refuse_if_empty(spec, group.total(chosen.sum()))
            outputs[spec.name] = ExtremeOutput(chosen, spec.kind == "maximum", spec.unit)
    return outputs


def _refuse_if_empty(spec: OutputSpec, size: float) -> None:
    if not size > 0:
        raise InputError(f"quantity[{spec.name}].{spec.kind}: {spec.text!r} is empty. Name another part.")


def nodes_of(setting: Setting, term: FormTerm) -> Array:
    """A mask of the local nodes in the term's region or boundary."""
    space = setting.space
    if term.patches:
        return np.isin(space.nodes, term.patches[0].nodes)
    chosen = np.zeros(len(space.nodes), dtype=bool)
    labels = space.cell_data[term.fields[0].data] if term.fields else None
    for _, block, first in numbered_blocks(space.cells):
        chosen[block if labels is None else block[labels[first : first + len(block)] >= 0]] = True
    return chosen
