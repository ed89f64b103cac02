"""The quantities and the estimated errors in a result file."""

import math
from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.results.error_model import ValueErrors
from lrsg_mpi.results.error_shape import ErrorShape
from lrsg_mpi.results.quantity import Quantity, Traits, traits_of
from lrsg_mpi.results.responses import Extreme, Formula, Polynomial, Response, formula_of
from lrsg_mpi.results.sampled import Moments, Sampling
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE
from lrsg_mpi.storage import hdf


def require(condition: object, fault: str) -> None:
    """`hdf.reading` turns the error into a message that calls the file damaged."""
    if not condition:
        raise ValueError(fault)


def read_matrix(file: Any, name: str, rows: int | None = None, columns: int | None = None) -> Array:
    shape = file[name].shape
    fits = len(shape) == 2 and rows in (None, shape[0]) and columns in (None, shape[1])
    require(fits, f"the shape {shape} of /{name} does not fit the rest")
    return file[name][()]


def read_indices(file: Any, name: str, rows: int | None, columns: int) -> Array:
    indices = read_matrix(file, name, rows, columns)
    # The polynomials that show the errors lie beyond those of the solution.
    degrees = indices.dtype.kind in "iu" and np.all((indices >= 0) & (indices <= 2 * MAX_DEGREE))
    require(degrees, f"/{name} does not hold a chaos basis")
    return indices.astype(np.int16)


def write_error_shape(file: Any, shape: ErrorShape | None) -> None:
    if shape is not None:
        file["errors/indices"], file["errors/shapes"] = shape.polynomials.indices, shape.expansions


def read_error_shape(file: Any, chaos: Chaos | None) -> ErrorShape | None:
    if chaos is None or "errors/shapes" not in file:
        return None
    indices = read_indices(file, "errors/indices", None, len(chaos.variables))
    return ErrorShape(Chaos(chaos.variables, indices), read_matrix(file, "errors/shapes", len(indices)))


def write_quantities(file: Any, quantities: Mapping[str, Quantity], n_xi: int) -> None:
    definitions, errors, moments = [], [], []
    for number, quantity in enumerate(quantities.values()):
        traits = traits_of(quantity)
        response = traits.sampling.response if traits.sampling else None
        definition = {"kind": "linear", "unit": traits.unit}
        if isinstance(response, Extreme):
            definition["kind"] = "maximum" if response.largest else "minimum"
            file[f"quantities/candidates/{number}"] = response.candidates
        elif isinstance(response, Formula):
            definition |= {"kind": "expression", "text": response.text}
        definitions.append(definition)
        errors.append(traits.errors or [math.nan] * 3)
        moments.append(astuple(traits.sampling.moments) if traits.sampling else [math.nan] * 4)
    hdf.write_json(file, "quantities/names", list(quantities))
    hdf.write_json(file, "quantities/definitions", definitions)
    file["quantities/coefficients"] = np.reshape([q.coefficients for q in quantities.values()], (-1, n_xi))
    file["quantities/errors"] = np.reshape(errors, (-1, 3))
    file["quantities/sampled"] = np.reshape(moments, (-1, 4))


def _read_formula(text: str, earlier: Mapping[str, Response], chaos: Chaos | None) -> Formula:
    if chaos is None:
        raise ValueError("it has an expression but no variables")
    try:
        return formula_of(text, earlier, [variable.name for variable in chaos.variables], chaos.size)
    except InputError as error:
        raise ValueError(f"in /quantities/definitions: {error}") from error


def read_quantities(
    file: Any, z: Array, chaos: Chaos | None, shape: ErrorShape | None
) -> dict[str, Quantity]:
    names = hdf.read_json(file, "quantities/names")
    coefficients = read_matrix(file, "quantities/coefficients", len(names), len(z))
    if file.attrs["format_version"] == 1:  # all are linear, and none has a unit or errors
        return {name: Quantity(name, row, chaos) for name, row in zip(names, coefficients, strict=True)}
    definitions = hdf.read_json(file, "quantities/definitions")
    errors = read_matrix(file, "quantities/errors", len(names), 3).tolist()
    moments = read_matrix(file, "quantities/sampled", len(names), 4).tolist()
    responses: dict[str, Response] = {}
    quantities = {}
    for number, (name, definition) in enumerate(zip(names, definitions, strict=True)):
        kind = definition["kind"]
        if kind == "linear":
            responses[name] = Polynomial(coefficients[number])
        elif kind == "expression":
            responses[name] = _read_formula(definition["text"], responses, chaos)
        else:
            candidates = read_matrix(file, f"quantities/candidates/{number}", columns=z.shape[1])
            require(kind in ("maximum", "minimum") and len(candidates), f"its quantity {name!r} is undefined")
            responses[name] = Extreme(z, candidates, kind == "maximum")
        traits = Traits(
            unit=str(definition["unit"]),
            errors=None if np.isnan(errors[number]).all() else ValueErrors(*errors[number]),
            shape=shape,
            sampling=None if kind == "linear" else Sampling(responses[name], Moments(*moments[number])),
        )
        quantities[name] = Quantity(name, coefficients[number], chaos, traits)
    return quantities
