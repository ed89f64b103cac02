"""From a list of terms to every process's rows of the discrete problem: the one way to assemble."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.linalg.term_values import TermValues
from lrsg_mpi.problems.by_axis import ByAxis
from lrsg_mpi.problems.columns import summed
from lrsg_mpi.problems.discretisation import Discretisation, Separated
from lrsg_mpi.problems.doubts import doubts_of
from lrsg_mpi.problems.findings import Inspector
from lrsg_mpi.problems.integrals import Matrices, Vectors, integrate, sweep
from lrsg_mpi.problems.model import Form, FormTerm
from lrsg_mpi.problems.quantities import outputs_of
from lrsg_mpi.problems.setting import FLOATING, Setting, require_room_for_mesh
from lrsg_mpi.problems.totals import mean_sources, totals_of
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.distributions import Distribution

_LARGEST = 1e100


@dataclass(frozen=True)
class Equations:
    """`terms` are solved. They differ from the `plain` ones where the equation is divided by a field."""

    variables: tuple[Variable, ...]
    terms: Sequence[FormTerm]
    plain: Sequence[FormTerm]  # whose residual is the outflow
    inspected: Sequence[FormTerm] | None  # whose faults are looked for; None if that has been done
    shortfall: str = ""

    @property
    def laws(self) -> list[Distribution]:
        return [variable.distribution for variable in self.variables]


def assemble(setting: Setting, equations: Equations) -> Discretisation:
    """Collective."""
    group, space, laws = setting.group, setting.space, equations.laws
    own = [term for term in equations.terms if not term.output]
    matrices = Matrices(space, [term for term in own if term.form.is_bilinear], laws)
    matrices.is_folded = not any(term.form in (Form.WIND, Form.DRIFT) for term in own)
    loads = Vectors(space, [term for term in own if term.form.is_load], laws)
    weights = {
        output.name: Vectors(space, [term for term in equations.terms if term.output == output.name], laws)
        for output in setting.bound.model.outputs
        if output.kind in ("sum", "average")
    }
    require_room_for_mesh(
        group, setting.bound.cell_counts, len(matrices.factors) + len(loads.factors) // 4 - 1
    )
    doubts = doubts_of(setting) if equations.inspected else []
    sources = mean_sources(space, equations.inspected or (), laws)
    inspector = Inspector(equations.inspected or (), equations.variables, setting.fixed.nodes)
    with group.together():
        vectors = [loads, *sources.values(), *weights.values()]
        _fill(setting, matrices, vectors, inspector if equations.inspected else None)
        _refuse_overflow(matrices.assembly.values, loads.values, *(w.values for w in weights.values()))
    if equations.inspected:
        _refuse_floating_pieces(setting, own, inspector.anchors)
    findings = inspector.findings.combined(group)

    owned = np.flatnonzero(space.owned)
    rows, fixed = owned[: len(space.rows)], owned[len(space.rows) :]
    dirichlet = _dirichlet_data(setting, own, laws)
    parts = [(slice(None), loads.at(slice(space.rows.start, space.rows.stop)))]
    lifted = _lifted(setting, list(matrices.spreads), dirichlet, laws)
    has_wind = findings.has_wind if equations.inspected else any(term.form == Form.WIND for term in own)
    has_drift = any(term.form == Form.DRIFT for term in own)
    return Discretisation(
        matrices.assembly.indptr,
        matrices.assembly.indices,
        TermValues(matrices.assembly.values, matrices.assembly.places),
        matrices.factors,
        summed(group, laws, len(rows), [*parts, *lifted]),
        equations.variables,
        not (has_wind or has_drift),
        setting.n_x,
        space.nodes[rows],
        space.nodes[fixed],
        Separated(dirichlet.columns[fixed - space.unknowns], dirichlet.factors),
        # Wind through a flux boundary makes a sound problem indefinite, so only doubt calls for the check.
        elliptic=not has_wind or findings.diffusion_can_vanish,
        shortfall=equations.shortfall,
        outputs=outputs_of(setting, equations.plain, laws, weights),
        notes=[
            *setting.notes,
            *findings.notes(sum(setting.bound.cell_counts.values())),
            *totals_of(setting, sources),
        ],
        warnings=[*setting.warnings, *findings.warnings(), *doubts],
        coarsening=setting.coarsening,
        points=space.points[space.rows.start : space.rows.stop],
    )


def _fill(setting: Setting, matrices: Matrices, vectors: list[Vectors], inspector: Inspector | None) -> None:
    """By axis what separates, and the rest in one pass over the cells."""
    space, rule, lattice = setting.space, setting.rule, setting.lattice
    visitors = [inspector.watch, inspector.see] if inspector else []
    if lattice and not ELEMENTS[lattice.cell_type].is_simplex:
        by_axis = ByAxis(lattice, space, rule)
        for total in vectors:
            by_axis.fill_vectors(total)
        if by_axis.fill_matrices(matrices) and inspector:
            sweep(by_axis.sampled_cells(), rule, [inspector.see])
            findings = inspector.findings
            findings.stabilised_cells = by_axis.stabilised_cells if setting.group.is_root else 0
            findings.vanishing = [key for key in findings.vanishing if key not in by_axis.nonzero]
            if any(t.form == Form.REACTION and t.fields[0].key in by_axis.nonzero for t in matrices.spreads):
                inspector.anchors.append(space.nodes)
            visitors = [inspector.watch] if findings.vanishing else []
    integrate(space, rule, [matrices, *vectors], *visitors)


def _refuse_overflow(*arrays: Array) -> None:
    for array in arrays:
        flat = array.ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            if not flat @ flat < _LARGEST**2:
                raise InputError(
                    "The coefficients or data are too large to compute with (over 1e100). Change their units."
                )


def _dirichlet_data(setting: Setting, terms: Sequence[FormTerm], laws: Sequence[Distribution]) -> Separated:
    """At the local fixed nodes. Those in no cell get the least mean value, which keeps the range of u."""
    space, group = setting.space, setting.group
    values = Vectors(space, [term for term in terms if term.form == Form.DIRICHLET], laws)
    values.add_patches()
    count = len(space.nodes) - space.unknowns
    data = summed(group, laws, count, [(slice(None), values.at(slice(space.unknowns, None)))])
    if setting.fixed.weights.any():
        unused = np.isin(space.nodes[space.unknowns :], setting.fixed.nodes[setting.fixed.weights > 0])
        least = -group.max(-data.columns[~unused, 0].min(initial=np.inf))
        data.columns[unused, 0] = least if np.isfinite(least) else 0.0
    return data


def _lifted(
    setting: Setting, terms: Sequence[FormTerm], data: Separated, laws: Sequence[Distribution]
) -> list[tuple[Array | slice, Separated]]:
    """What the Dirichlet data takes from the loads. Only the cells that touch it take part."""
    space, group = setting.space, setting.group
    columns = np.flatnonzero(group.sum(data.columns.any(axis=0)))
    if not len(columns):
        return []
    border, nodes = space.around(np.pad(data.columns.any(axis=1), (space.unknowns, 0)))
    matrices = Matrices(border, terms, laws)
    is_row = (space.rows.start <= nodes) & (nodes < space.rows.stop)
    fixed = nodes[nodes >= space.unknowns] - space.unknowns
    lifted: list[tuple[Array | slice, Separated]] = []
    with group.together():
        integrate(border, setting.rule, [matrices])
        for column in columns:
            values = np.pad(data.columns[fixed, column], (len(nodes) - len(fixed), 0))
            with np.errstate(over="ignore", invalid="ignore"):
                loads = -matrices.assembly.applied(values)[is_row]
            _refuse_overflow(loads)
            factors = [factor * data.factors[column] for factor in matrices.factors]
            lifted.append((nodes[is_row] - space.rows.start, Separated(loads, factors)))
    return lifted


def _refuse_floating_pieces(setting: Setting, terms: Sequence[FormTerm], anchors: list[Array]) -> None:
    """`anchors` are the nodes where a reaction acts. Convection anchors a piece too."""
    group, space = setting.group, setting.space
    labels = np.where(space.owned, space.node_data.get(FLOATING, -1), -1)
    count = int(group.max(labels.max(initial=-1))) + 1
    if not count:
        return
    cooled = [
        p.nodes[p.weights.any(axis=1)] for t in terms if t.form == Form.BOUNDARY_MASS for p in t.patches
    ]
    anchored = np.zeros(setting.n_x, dtype=bool)
    for nodes in (*anchors, *cooled):
        anchored[nodes] = True
    singular = np.flatnonzero(group.sum(np.bincount(labels + 1, anchored[space.nodes], count + 1)[1:]) == 0)
    if len(singular):
        own = np.flatnonzero(labels == singular[0])
        own = own[np.argsort(space.nodes[own])[:1]]
        firsts = group.allgather([[int(space.nodes[node]), space.points[node].tolist()] for node in own])
        _, point = min(first for found in firsts for first in found)
        raise InputError(
            f"boundary: the problem is singular: the connected piece of the mesh at {format_point(point)} "
            "has no Dirichlet part and no reaction, so u is known only up to a constant. Give dirichlet or "
            "convection on a part of its boundary, add a reaction, or join the piece to the rest of the mesh."
        )
