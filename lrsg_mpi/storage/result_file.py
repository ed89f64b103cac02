"""The result file, as docs/file-format.md describes it."""

import os
import warnings
from dataclasses import asdict, dataclass, fields, replace
from typing import Any
from urllib.parse import quote

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.memory import node_memory
from lrsg_mpi.errors import InputError
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.results.error_model import Errors
from lrsg_mpi.results.quantity import Quantity
from lrsg_mpi.results.summary import Step, Summary
from lrsg_mpi.solution import Solution, strict_json
from lrsg_mpi.status import Status
from lrsg_mpi.stochastic.chaos import Chaos, Variable
from lrsg_mpi.stochastic.distributions import from_description
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE
from lrsg_mpi.storage import hdf
from lrsg_mpi.text import PathLike

FORMAT_VERSION = 1
KIND = "result"
Y, Z = "solution/Y", "solution/Z"
MAPPED_SHARE = 0.25  # of the memory; a larger Y stays on disk and is paged in as needed


@dataclass
class Contents:
    """All of a result file but Y."""

    z: Array
    n_x: int
    chaos: Chaos | None
    terms: int | None
    quantities: dict[str, Array]  # chaos coefficients
    summary: Summary
    record: Record


def _write_record(file: Any, record: Record) -> None:
    # HDF5 lists a group by name, so the order of arrays and cell blocks is kept here.
    outline = {"kind": record.kind, "description": record.description}
    hdf.write_json(file, "problem/outline", outline | {"arrays": [*record.arrays], "cells": [*record.cells]})
    for name, array in record.arrays.items():
        file[f"problem/arrays/{quote(name, safe='')}"] = array
    if record.points is not None:
        file["mesh/points"] = record.points
    for name, array in record.cells.items():
        file[f"mesh/cells/{name}"] = array


def save(solution: Solution, path: PathLike, force: bool) -> None:
    """Collective."""
    group, chaos = solution._group, solution._chaos
    with group.together():
        if group.is_root:
            hdf.check_writable(path, force)
    record = solution._record

    def fill(file: Any) -> None:
        file.attrs.update(converged=solution.converged, residual=solution.residual)
        file[Z] = solution.z
        file[Z].attrs["crc32"] = hdf.checksum(solution.z)
        summary: dict[str, Any] = asdict(solution._summary) | {"terms": solution._terms}
        hdf.write_json(file, "solver/options", summary.pop("options"))
        file["solver/history"] = np.reshape([[*step.values()] for step in summary.pop("history")], (-1, 3))
        del summary["residual"]
        hdf.write_json(file, "solver/summary", strict_json(summary))
        if chaos is not None:
            file["chaos/indices"] = chaos.indices
            laws = [
                {"name": variable.name, **variable.distribution.describe()} for variable in chaos.variables
            ]
            hdf.write_json(file, "chaos/variables", laws)
        hdf.write_json(file, "quantities/names", list(solution.quantities))
        coefficients = [quantity.coefficients for quantity in solution.quantities.values()]
        file["quantities/coefficients"] = np.reshape(coefficients, (len(coefficients), len(solution.z)))
        _write_record(file, record)

    rows = {Y: hdf.Rows(solution._y, solution._nodes, solution.n_x)}
    hdf.write_file(path, group, kind=KIND, version=FORMAT_VERSION, fill=fill, rows=rows, force=force)


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _matrix(file: Any, name: str, rows: int | None = None, columns: int | None = None) -> Array:
    shape = file[name].shape
    fits = len(shape) == 2 and rows in (None, shape[0]) and columns in (None, shape[1])
    _require(fits, f"the shape {shape} of /{name} does not fit the rest")
    return file[name][()]


def _read_record(file: Any, n_x: int) -> Record:
    outline = hdf.read_json(file, "problem/outline")
    arrays = {name: file[f"problem/arrays/{quote(name, safe='')}"][...] for name in outline["arrays"]}
    cells = {name: _matrix(file, f"mesh/cells/{name}") for name in outline["cells"]}
    for block in cells.values():
        _require(
            0 <= block.min(initial=0) <= block.max(initial=0) < n_x, "a cell names a node that is missing"
        )
    points = _matrix(file, "mesh/points", n_x) if cells or "mesh/points" in file else None
    return Record(outline["kind"], outline["description"], arrays, points, cells)


def _read_chaos(file: Any, n_xi: int) -> Chaos | None:
    if "chaos" not in file:
        return None
    laws = hdf.read_json(file, "chaos/variables")
    try:
        variables = tuple(Variable(law.pop("name"), from_description(law)) for law in laws)
    except InputError as error:
        raise ValueError(f"in /chaos/variables: {error}") from error
    indices = _matrix(file, "chaos/indices", n_xi, len(variables))
    degrees = indices.dtype.kind in "iu" and np.all((indices >= 0) & (indices <= MAX_DEGREE))
    _require(degrees and not indices[0].any(), "/chaos/indices does not hold a chaos basis")
    return Chaos(variables, indices)


def read_contents(file: Any) -> Contents:
    """Call it inside `hdf.reading`, which reports what is wrong."""
    n_x, rank = file[Y].shape
    z = np.asarray(_matrix(file, Z, columns=rank), dtype=np.float64)
    _require(n_x and z.size, "a factor is empty")
    stored = hdf.read_json(file, "solver/summary")
    history = _matrix(file, "solver/history", columns=3)
    stored |= {
        "status": Status(stored["status"]),
        "residual": float(file.attrs["residual"]),
        "history": tuple(Step(int(row[0]), int(row[1]), float(row[2])) for row in history),
        "options": hdf.read_json(file, "solver/options"),
        "notes": tuple(stored["notes"]),
        "warnings": tuple(stored["warnings"]),
    }
    stored = {"accuracy": None} | stored | {"errors": Errors(**stored.get("errors", {}))}
    summary = Summary(**{field.name: stored[field.name] for field in fields(Summary)})
    _require(0 < summary.options["tol"] < 1, "its tolerance is out of range")
    marked = bool(file.attrs["converged"])
    _require(marked == (summary.status == Status.CONVERGED), "its mark `converged` contradicts its status")
    names = hdf.read_json(file, "quantities/names")
    quantities = dict(zip(names, _matrix(file, "quantities/coefficients", len(names), len(z)), strict=True))
    chaos, record = _read_chaos(file, len(z)), _read_record(file, n_x)
    return Contents(z, n_x, chaos, stored["terms"], quantities, summary, record)


def _read_y(path: PathLike, dataset: Any) -> Array:
    offset = dataset.id.get_offset()
    if dataset.nbytes > MAPPED_SHARE * node_memory() and offset is not None:
        return np.asarray(np.memmap(path, dataset.dtype, "r", offset, dataset.shape))
    return np.asarray(dataset[()], dtype=np.float64)


def altered_factors(file: Any, y: Any, z: Array) -> list[str]:
    """The names of the factors that do not have the checksum that they were written with."""
    return [
        name[-1] for name, factor in ((Y, y), (Z, z)) if hdf.checksum(factor) != file[name].attrs["crc32"]
    ]


def load(path: PathLike) -> Solution:
    """The solution in a result file, whole, on this process. Warns if it is unconverged or was altered."""
    with hdf.reading(path, KIND, FORMAT_VERSION) as file:
        contents = read_contents(file)
        y = _read_y(path, file[Y])
        altered = altered_factors(file, y, contents.z)
        with np.errstate(all="ignore"):
            finite = not altered or np.isfinite(np.square(y @ np.abs(contents.z).sum(axis=0))).all()
        _require(finite, "its factors hold values that are not finite")
    summary, shown = contents.summary, os.fspath(path)
    doubts = []
    if altered:
        doubts.append(f"{shown} was ALTERED after the solve, in {' and '.join(altered)}. Run `lrsg verify`.")
    if summary.status != Status.CONVERGED:
        doubts.append(f"{shown} is NOT CONVERGED. {summary.reason}")
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    solution = Solution(
        y=y,
        z=contents.z,
        nodes=np.arange(contents.n_x),
        n_x=contents.n_x,
        group=Group(),
        chaos=contents.chaos,
        outputs={},
        summary=replace(summary, warnings=(*summary.warnings, doubts[0])) if altered else summary,
        record=lambda: contents.record,
        terms=contents.terms,
    )
    for name, coefficients in contents.quantities.items():
        solution.quantities[name] = Quantity(name, coefficients, contents.chaos)
    return solution
