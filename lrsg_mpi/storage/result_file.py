"""The result file, as docs/file-format.md describes it."""

import os
from collections.abc import Collection
from dataclasses import asdict, dataclass, fields, replace
from typing import Any
from urllib.parse import quote

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.memory import node_memory
from lrsg_mpi.errors import InputError
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.problems.spread_record import SpreadRecord
from lrsg_mpi.results.error_model import Errors
from lrsg_mpi.results.error_shape import ErrorShape
from lrsg_mpi.results.json_summary import strict_json
from lrsg_mpi.results.quantity import Quantity
from lrsg_mpi.results.result import NodalRows, Result
from lrsg_mpi.results.summary import Step, Summary
from lrsg_mpi.status import Status
from lrsg_mpi.stochastic.chaos import Chaos, Variable
from lrsg_mpi.stochastic.distributions import from_description
from lrsg_mpi.stochastic.index_sets import closure, keys_of
from lrsg_mpi.storage import hdf, stored_quantities
from lrsg_mpi.storage.stored_quantities import read_indices, read_matrix, require
from lrsg_mpi.text import PathLike

FORMAT_VERSION = 2
KIND = "result"
Y, Z, NODAL_ERRORS = "solution/Y", "solution/Z", "errors/nodal"
POINTS, CELLS = "mesh/points", "mesh/cells/"
MAPPED_SHARE = 0.25  # of the memory; a larger Y stays on disk and is paged in as needed


@dataclass
class Contents:
    """All of a result file but the datasets with a row for each node."""

    z: Array
    n_x: int
    chaos: Chaos | None
    terms: int | None
    quantities: dict[str, Quantity]
    error_shape: ErrorShape | None
    summary: Summary
    record: Record


def _mesh_rows(record: Record) -> dict[str, hdf.Rows]:
    """This process's part of a mesh that no process holds whole."""
    if not isinstance(record, SpreadRecord):
        return {}
    points, cells = record.shares()
    return {POINTS: hdf.Rows(*points)} | {CELLS + kind: hdf.Rows(*block) for kind, block in cells.items()}


def _write_record(file: Any, record: Record, spread: Collection[str]) -> None:
    """`spread` names the mesh's datasets if all processes write them."""
    kinds = [name.removeprefix(CELLS) for name in spread if name != POINTS] if spread else [*record.cells]
    # HDF5 lists a group by name, so the order of arrays and cell blocks is kept here.
    outline = {"kind": record.kind, "description": record.description}
    hdf.write_json(file, "problem/outline", outline | {"arrays": [*record.arrays], "cells": kinds})
    for name, array in record.arrays.items():
        file[f"problem/arrays/{quote(name, safe='')}"] = array
    if not spread and record.points is not None:
        file[POINTS] = record.points
        for kind, block in record.cells.items():
            file[CELLS + kind] = block


def _write_summary(file: Any, summary: Summary, terms: int | None) -> None:
    stored: dict[str, Any] = asdict(summary) | {"terms": terms}
    file.attrs.update(converged=summary.status == Status.CONVERGED, residual=stored.pop("residual"))
    hdf.write_json(file, "solver/options", stored.pop("options"))
    file["solver/history"] = np.reshape([[*step.values()] for step in stored.pop("history")], (-1, 3))
    hdf.write_json(file, "solver/summary", strict_json(stored))


def write_result(result: Result, path: PathLike, force: bool) -> None:
    """Collective."""
    group, chaos = result.group, result.chaos
    with group.together():
        if group.is_root:
            hdf.check_writable(path, force)
    record = result.record
    mesh = _mesh_rows(record)

    def fill(file: Any) -> None:
        file[Z] = result.z
        file[Z].attrs["crc32"] = hdf.checksum(result.z)
        _write_summary(file, result.summary, result.terms)
        if chaos is not None:
            file["chaos/indices"] = chaos.indices
            laws = [
                {"name": variable.name, **variable.distribution.describe()} for variable in chaos.variables
            ]
            hdf.write_json(file, "chaos/variables", laws)
        stored_quantities.write_quantities(file, result.quantities, len(result.z))
        stored_quantities.write_error_shape(file, result.error_shape)
        _write_record(file, record, mesh)

    rows = {
        name: hdf.Rows(values, result.rows.nodes, result.n_x)
        for name, values in ((Y, result.rows.y), (NODAL_ERRORS, result.rows.errors))
        if values is not None
    }
    hdf.write_file(path, group, kind=KIND, version=FORMAT_VERSION, fill=fill, rows=rows | mesh, force=force)


def _read_record(file: Any, n_x: int) -> Record:
    outline = hdf.read_json(file, "problem/outline")
    arrays = {name: file[f"problem/arrays/{quote(name, safe='')}"][...] for name in outline["arrays"]}
    cells = {name: read_matrix(file, f"mesh/cells/{name}") for name in outline["cells"]}
    record = Record(outline["kind"], outline["description"], arrays, None, cells)
    require(record.components > 0 and not n_x % record.components, "its rows are not whole nodes")
    nodes = n_x // record.components
    for block in cells.values():
        require(
            0 <= block.min(initial=0) <= block.max(initial=0) < nodes, "a cell names a node that is missing"
        )
    record.points = read_matrix(file, "mesh/points", nodes) if cells or "mesh/points" in file else None
    return record


def _read_chaos(file: Any, n_xi: int) -> Chaos | None:
    if "chaos" not in file:
        return None
    laws = hdf.read_json(file, "chaos/variables")
    try:
        variables = tuple(Variable(law.pop("name"), from_description(law)) for law in laws)
    except InputError as error:
        raise ValueError(f"in /chaos/variables: {error}") from error
    indices = read_indices(file, "chaos/indices", n_xi, len(variables))
    distinct = len(np.unique(keys_of(indices))) == n_xi and not indices[0].any()
    require(distinct and len(closure(indices)) == n_xi, "/chaos/indices does not hold a chaos basis")
    return Chaos(variables, indices)


def _read_summary(file: Any) -> tuple[Summary, int | None]:
    """With the number of terms. Format 1 has no accuracy and no errors, which then stay None."""
    stored = hdf.read_json(file, "solver/summary")
    history = read_matrix(file, "solver/history", columns=3)
    stored |= {
        "status": Status(stored["status"]),
        "residual": float(file.attrs["residual"]),
        "history": tuple(Step(int(row[0]), int(row[1]), float(row[2])) for row in history),
        "options": hdf.read_json(file, "solver/options"),
        "notes": tuple(stored["notes"]),
        "warnings": tuple(stored["warnings"]),
    }
    stored = (
        {"accuracy": None, "error_measure": "statistics"}
        | stored
        | {"errors": Errors(**stored.get("errors", {}))}
    )
    summary = Summary(**{field.name: stored[field.name] for field in fields(Summary)})
    tol = summary.options["tol"]
    require(tol is None or 0 < tol < 1, "its tolerance is out of range")
    marked = bool(file.attrs["converged"])
    require(marked == (summary.status == Status.CONVERGED), "its mark `converged` contradicts its status")
    return summary, stored["terms"]


def read_contents(file: Any) -> Contents:
    """Call it inside `hdf.reading`, which reports what is wrong."""
    n_x, rank = file[Y].shape
    z = np.asarray(read_matrix(file, Z, columns=rank), dtype=np.float64)
    require(n_x and z.size, "a factor is empty")
    summary, terms = _read_summary(file)
    chaos = _read_chaos(file, len(z))
    shape = stored_quantities.read_error_shape(file, chaos)
    quantities = stored_quantities.read_quantities(file, z, chaos, shape)
    return Contents(z, n_x, chaos, terms, quantities, shape, summary, _read_record(file, n_x))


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


def read_result(path: PathLike) -> tuple[Result, list[str]]:
    """The whole result, on this process, and a sentence each if it was altered or is not converged."""
    with hdf.reading(path, KIND, FORMAT_VERSION) as file:
        contents = read_contents(file)
        y = _read_y(path, file[Y])
        errors = read_matrix(file, NODAL_ERRORS, contents.n_x, 3) if NODAL_ERRORS in file else None
        altered = altered_factors(file, y, contents.z)
        with np.errstate(all="ignore"):
            finite = not altered or np.isfinite(np.square(y @ np.abs(contents.z).sum(axis=0))).all()
        require(finite, "its factors hold values that are not finite")
    summary, shown = contents.summary, os.fspath(path)
    doubts = []
    if altered:
        doubts.append(f"{shown} was ALTERED after the solve, in {' and '.join(altered)}. Run `lrsg verify`.")
    if summary.status != Status.CONVERGED:
        doubts.append(f"{shown} is NOT CONVERGED. {summary.reason}")
    result = Result(
        rows=NodalRows(np.arange(contents.n_x), y, errors),
        z=contents.z,
        n_x=contents.n_x,
        group=Group(),
        chaos=contents.chaos,
        terms=contents.terms,
        summary=replace(summary, warnings=(*summary.warnings, doubts[0])) if altered else summary,
        quantities=contents.quantities,
        error_shape=contents.error_shape,
        record_source=contents.record,
    )
    return result, doubts
