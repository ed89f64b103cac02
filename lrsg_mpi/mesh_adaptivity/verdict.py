"""The last findings as an answer: the mesh's error among the others, and whether all meet the accuracy."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lrsg_mpi.adaptivity.answer import Answer
from lrsg_mpi.adaptivity.verdict import Verdict
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.mesh_adaptivity.comparison import problem_of
from lrsg_mpi.mesh_adaptivity.findings import Findings
from lrsg_mpi.mesh_adaptivity.readings import ENERGY
from lrsg_mpi.results.error_model import ErrorModel, ValueErrors
from lrsg_mpi.status import Status

_REMEDIES = {
    "nodes": "The limit on the nodes is reached. Raise max-nodes, use order 2, or ask for less accuracy.",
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
            f"{found.bench.parts.n_x:,} nodes. {_REMEDIES.get(limit, limit)}",
        )
    if total > accuracy or found.field > accuracy:
        cause = own.reason if own.status != Status.CONVERGED else _REMEDIES["steps"]
        return Verdict(
            Status.INACCURATE, f"The solve on the mesh misses its part of the accuracy {accuracy:g}. {cause}"
        )
    return Verdict(Status.CONVERGED, f"{error} is within the accuracy {accuracy:g}, the mesh's included.")


def _notes(found: Findings) -> list[str]:
    first, last = problem_of(found.bench).cell_counts
    notes = [f"The mesh was adapted from {sum(first.values()):,} to {sum(last.values()):,} cells."]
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
