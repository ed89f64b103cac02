"""Conditions in a coefficient that pick out a layer or a spot thinner than the cells.

Unlike a source, such a part cannot be integrated away: a barrier that crosses part of a cell leaks.
"""

from collections.abc import Iterator

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.expressions.grammar import quoted
from lrsg_mpi.expressions.operations import COMPARISONS, Call
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.fem.geometry import chunks
from lrsg_mpi.fem.grid import numbered_blocks
from lrsg_mpi.problems.enclosures import enclosure
from lrsg_mpi.problems.field_values import Field
from lrsg_mpi.problems.model import Form, FormTerm
from lrsg_mpi.problems.setting import Setting

_MOST_WARNINGS = 3
_INSET = 0.1  # of the nodes towards the centre, so that a mesh that follows a curve by chords passes


def thin_features(setting: Setting) -> list[str]:
    """A warning for each value that has one. Collective."""
    warnings: dict[str, str] = {}
    for term in setting.bound.model.terms:
        is_ambient = term.form == Form.BOUNDARY_LOAD and not term.is_flux
        if term.output or not (term.form.is_bilinear or is_ambient):
            continue
        for field in term.fields:
            for label, formula in enumerate(field.formulas):
                if isinstance(formula, Expression) and formula.can_jump and field.key not in warnings:
                    warnings |= _first_thin_part(setting, term, field, label, formula)
    return list(warnings.values())[:_MOST_WARNINGS]


def _first_thin_part(
    setting: Setting, term: FormTerm, field: Field, label: int, formula: Expression
) -> dict[str, str]:
    for test in _tests_of(formula):
        seen = _seen(test, _facets(setting, term) if term.boundary else _cells(setting, field, label))
        wholly, partly = setting.group.sum(seen.ravel()).reshape(2, 2) > 0
        for holds in np.flatnonzero(partly & ~wholly):
            return {
                field.key: f"{field.key}: no cell lies wholly where {quoted(test.text)} "
                f"{'holds' if holds else 'fails'}, so that part is blurred or missed. "
                "Refine the mesh, or let it follow that part."
            }
    return {}


def _tests_of(formula: Expression) -> Iterator[Expression]:
    """Its parts in space alone that are worth 0 or 1."""
    stack: list[bool] = []
    for part in formula.parts():
        step, is_test = part.steps[-1], False
        if isinstance(step, Call):
            is_test = step.name.split()[0] in (*COMPARISONS, "and", "or")
            is_test |= step.name == "*" and all(stack[-step.arity :])
            del stack[-step.arity :]
        stack.append(is_test)
        if is_test and not part.names:
            yield part


def _cells(setting: Setting, field: Field, label: int) -> Iterator[Array]:
    """The nodes (cells, nodes, dim) of runs of the cells where this formula holds."""
    space = setting.space
    for _, block, first in numbered_blocks(space.cells):
        own = block[space.cell_data[field.data][first : first + len(block)] == label] if field.data else block
        yield from (space.points[own[chunk]] for chunk in chunks(len(own), own.shape[1]))


def _facets(setting: Setting, term: FormTerm) -> Iterator[Array]:
    """Likewise for a boundary term. The nodes are recovered from the quadrature points."""
    placed = (other for other in setting.terms if (other.form, other.boundary) == (term.form, term.boundary))
    for patch in next((other.patches for other in placed), ()) if not term.fields[0].regions else ():
        origins = patch.coordinates[:, :1]
        yield origins + np.linalg.pinv(patch.shape_values) @ (patch.coordinates - origins)


def _seen(test: Expression, runs: Iterator[Array]) -> Array:
    """Whether it [fails, holds] in the whole of some cell, and whether it may do so anywhere."""
    seen = np.zeros((2, 2))
    for nodes in runs:
        centres = nodes.mean(axis=1, keepdims=True)
        probes = np.concatenate([centres, nodes + _INSET * (centres - nodes)], axis=1)
        holds = np.broadcast_to(test(*probes.T), probes.T.shape[1:]) != 0
        inner = nodes + 1e-9 * (centres - nodes)
        low, high = enclosure(test, inner.min(axis=1), inner.max(axis=1))
        seen[0] = np.maximum(seen[0], [(~holds).all(axis=0).any(), holds.all(axis=0).any()])
        seen[1] = np.maximum(seen[1], [(low < 1).any(), (high > 0).any()])
        if seen[0].all():
            break
    return seen
