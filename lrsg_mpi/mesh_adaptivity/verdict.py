"""The last findings as an answer: the mesh's error among the others, and whether all meet the accuracy."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lrsg_mpi.adaptivity.answer import Answer
from lrsg_mpi.adaptivity.verdict import Verdict
from lrsg_mpi.fem.elements import ELEMENTS, of_order
from lrsg_mpi.mesh_adaptivity.bends import stands_for_curve
from lrsg_mpi.mesh_adaptivity.comparison import problem_of
from lrsg_mpi.mesh_adaptivity.findings import Findings
from lrsg_mpi.mesh_adaptivity.readings import ENERGY
from lrsg_mpi.problems.thin_features import thin_features
from lrsg_mpi.results.error_model import ErrorModel, ValueErrors
from lrsg_mpi.status import Status

_FOLLOW = "Put nodes on the interface, so that the mesh follows it."
_REMEDIES = {
    "singular": "The cells at fault are as small as rounding allows, so it has no limit, or nears it too "
    "slowly: the solution is singular, as where Dirichlet data jumps or holds at a single point.",
    "steps": "Further steps do not lower it. Ask for less accuracy.",
}


def concluded(found: Findings, accuracy: float, unbounded: Mapping[str, str], limit: str) -> Answer:
    """`limit` is why refinement stopped short: a key of the remedies, a message, or empty."""
    answer, total = found.answer, found.total(found.mesh)
    errors = replace(found.others, mesh=found.mesh, total=total)
    verdict = replace(_judged(found, accuracy, unbounded, limit), warnings=answer.verdict.warnings)
    return replace(
        answer,
        verdict=verdict,
        errors=errors,
        error_model=_error_model(found),
        notes=[*answer.notes, *_notes(found)],
    )


def _judged(found: Findings, accuracy: float, unbounded: Mapping[str, str], limit: str) -> Verdict:
    total, own = found.total(found.mesh), found.answer.verdict
    error = f"The estimated {'relative energy ' * found.is_energy}error, {total:.2g},"
    for name, place in unbounded.items():
        remedy = (
            "Name a quantity away from it"
            if name == ENERGY
            else "Take it at a distance, as at a well's radius"
        )
        return Verdict(
            Status.INACCURATE,
            f"{_subject(name)} has no limit: the solution is infinite at the point source at {place}, "
            f"and only the mesh keeps it finite. {remedy}, or spread the source over a small region.",
        )
    if limit:
        worst = max(found.estimates, key=lambda name: found.estimates[name].relative)
        state = "is over" if total > accuracy else "is not confirmed by a finer mesh to be within"
        return Verdict(
            Status.INACCURATE,
            f"{error} {state} the accuracy {accuracy:g}. {_subject(worst)} needs a finer mesh than these "
            f"{found.bench.parts.n_x:,} nodes. {_remedy(found, limit)}",
        )
    if total > accuracy or found.field > accuracy:
        cause = own.reason if own.status != Status.CONVERGED else _REMEDIES["steps"]
        return Verdict(
            Status.INACCURATE, f"The solve on the mesh misses its part of the accuracy {accuracy:g}. {cause}"
        )
    setting = problem_of(found.bench).setting
    assert setting is not None
    for warning in thin_features(setting):  # bounds find what is too thin for any probe
        key = warning.partition(": ")[0]
        return Verdict(
            Status.INACCURATE,
            f"{error} leaves out a part of {key} that is thinner than the cells. {_FOLLOW}",
        )
    return Verdict(Status.CONVERGED, f"{error} is within the accuracy {accuracy:g}, the mesh's included.")


def _remedy(found: Findings, limit: str) -> str:
    hidden, bench = found.hidden, found.bench
    is_blind = found.from_data > found.mesh / 3
    if is_blind and hidden.key.endswith(".where"):
        cure = f"{hidden.key} cuts through facets. Put nodes on its limits, and write them with <= and >=."
    elif is_blind:
        cure = f"{hidden.key} has features between the nodes. {_FOLLOW}"
    elif hidden.interface:
        cure = f"{hidden.interface} jumps inside cells, where no order converges fast. {_FOLLOW}"
    else:
        cure = ""
    if limit != "nodes":
        return f"{_REMEDIES.get(limit, limit)} {cure}".strip()
    if cure:
        return f"The limit on the nodes is reached. {cure} Or raise max-nodes."
    may_rise = all(
        ELEMENTS[name].order == 1 and of_order(name, 2) for name in problem_of(bench).bound.cell_counts
    )
    order = ", use order 2," if may_rise else ""
    return f"The limit on the nodes is reached. Raise max-nodes{order} or ask for less accuracy."


def _notes(found: Findings) -> list[str]:
    problem = problem_of(found.bench)
    first, last = problem.cell_counts
    before, after = sum(first.values()), sum(last.values())
    change = f"adapted from {before:,} to {after:,} cells" if after > before else "not refined"
    notes = [f"The mesh was {change}."]
    if found.bench.group.from_root(lambda: stands_for_curve(problem.grid)):
        notes.append(
            "The mesh's straight facets seem to stand for a curved wall. The polygon is what is solved, and "
            "the estimate leaves out its difference from the curve. A second-order mesh file gives the curve."
        )
    if first.keys() != last.keys() and all(ELEMENTS[name].is_simplex for name in last):
        notes.append("Halving all cells would have passed max-nodes, so they were cut into triangles.")
    if not found.is_energy:
        notes.append("The mesh serves the quantities. Elsewhere the field can be far less accurate.")
    return notes


def _subject(target: str) -> str:
    return "The energy" if target == ENERGY else f"The quantity {target!r}"


def _error_model(found: Findings) -> ErrorModel:
    model = found.answer.error_model
    assert model is not None
    quantities = dict(model.quantities)
    for name, estimate in found.estimates.items():
        if name != ENERGY:
            own = np.append(estimate.errors, math.hypot(*estimate.errors))
            quantities[name] = ValueErrors(*(own + quantities.get(name, 0.0)).tolist())
    return replace(model, nodal=model.nodal + found.nodal, quantities=quantities)
