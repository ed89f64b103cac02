"""The migration of a PDE's record from format 1.

That format has the boundary conditions as values and loads at nodes, and its mesh has no named parts.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from lrsg_mpi.problems.field_values import NODE_DATA, Field
from lrsg_mpi.problems.model import Form, FormTerm, Model, OutputSpec
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.problems.records import FORMAT
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.distributions import from_description
from lrsg_mpi.stochastic.random_field import RandomField

_FIXED = "fixed"  # the boundary that holds all Dirichlet nodes


def migrated(record: Record) -> Record:
    """In today's format. Off rank 0, the record needs only its description."""
    old = record.description
    if "format" in old:
        return record
    description = {
        "format": FORMAT,
        "model": _model(old).describe(),
        "cells": old["cells"],
        "box": None,
        "banded": old["banded"],
        "regions": [],
        "boundaries": [_FIXED],
        "node_lists": [_FIXED],
        "facets": [["vertex"], []],
        "warnings": old["warnings"],
    }
    if record.points is None:
        return Record(record.kind, description)
    arrays = dict(record.arrays)
    for kind, values in (("fixed", "fixed-values"), ("flux", "flux-loads")):
        arrays[NODE_DATA + kind] = np.zeros(len(record.points))
        arrays[NODE_DATA + kind][arrays[f"{kind}-nodes"]] = arrays[values]
    used = np.concatenate([block.ravel() for block in record.cells.values()])
    arrays["boundary-0-vertex"] = arrays["fixed-nodes"][np.isin(arrays["fixed-nodes"], used), None]
    return replace(record, description=description, arrays=arrays)


def _model(old: dict[str, Any]) -> Model:
    def term(form: Form, stored: dict[str, Any], **place: Any) -> FormTerm:
        return FormTerm(form, (Field.restore(stored),), **place)

    terms = [
        term(Form.DIFFUSION, old["diffusion"]),
        term(Form.LOAD, old["source"]),
        term(Form.REACTION, old["reaction"]),
        *(term(Form.WIND, stored, axes=(axis,)) for axis, stored in enumerate(old["wind"])),
        *(term(Form.DIFFUSION, stored["shape"], variable=stored["name"]) for stored in old["terms"]),
        *(term(Form.LOAD, stored["shape"], variable=stored["name"]) for stored in old["source_terms"]),
        FormTerm(Form.NODAL_LOAD, (Field("boundary.flux", data=NODE_DATA + "flux"),)),
    ]
    if any("dirichlet" in condition for condition in old["boundary"]):
        values = Field("boundary.dirichlet", data=NODE_DATA + "fixed")
        terms.append(FormTerm(Form.DIRICHLET, (values,), boundary=_FIXED))
    for quantity in old["quantities"]:
        if "weight" in quantity:
            terms.append(term(Form.LOAD, quantity["weight"], output=quantity["name"]))
        else:
            terms.append(FormTerm(Form.POINT_LOAD, point=tuple(quantity["point"]), output=quantity["name"]))
    return Model(
        old["title"],
        tuple(terms),
        tuple(Variable(t["name"], from_description(t["law"])) for t in old["terms"] + old["source_terms"]),
        random_field=old["field"] and RandomField(**old["field"]),
        outputs=tuple(OutputSpec(quantity["name"]) for quantity in old["quantities"]),
        quadrature=old["quadrature"],
        degree=old["degree"],
        resolves_sources=False,
    )
