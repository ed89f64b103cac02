"""A field's values at the Gauss points of all cells, with its small features integrated."""

from dataclasses import replace
from itertools import groupby

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.fem.assembly import cell_chunks
from lrsg_mpi.fem.grid import Blocks
from lrsg_mpi.fem.space import Space
from lrsg_mpi.problems.enclosures import enclosure
from lrsg_mpi.problems.field_values import CELL_DATA, Data, Field
from lrsg_mpi.problems.model import Form, FormTerm
from lrsg_mpi.problems.small_sources import HIDDEN, Cells, resolve

_SAMPLED_CELLS = 2000  # of each process, for a first look


def sampled_cells(field: Field, points: Array, cells: Blocks, data: Data, gauss_points: int) -> list[Cells]:
    """One block for each type of cell, all counted."""
    blocks = []
    for _, chunks in groupby(cell_chunks(points, cells, gauss_points), key=lambda chunk: chunk.element):
        parts = []
        for chunk in chunks:
            labels = (
                data[field.data][chunk.cell_numbers] if field.regions else np.zeros(len(chunk.nodes), int)
            )
            values = np.broadcast_to(field.at(chunk, data), chunk.weights.shape)
            parts.append((chunk.nodes, chunk.weights, values, np.ones(len(labels), dtype=bool), labels))
        nodes, *rest = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        assert chunk.element is not None
        blocks.append(Cells(chunk.element, nodes, chunk.shape_values, *rest))
    return blocks


def table_of(blocks: list[Array]) -> Array:
    """Values (cells, places) of several types in one array."""
    most = max((values.shape[1] for values in blocks), default=1)
    padded = (np.pad(values, ((0, 0), (0, most - values.shape[1]))) for values in blocks)
    return np.concatenate([np.empty((0, most)), *padded])


def with_small_sources(
    group: Group, space: Space, terms: list[FormTerm], gauss_points: int
) -> tuple[list[FormTerm], list[str]]:
    """Sources and weights that Gauss points misjudge become data of the space. Also warnings. Collective."""
    resolved, warnings = [], []
    for number, term in enumerate(terms):
        field = term.fields[0] if term.form == Form.LOAD and term.fields else None
        if field and any(map(callable, field.formulas)) and _may_hide_features(group, space, field):
            with group.together():
                blocks = sampled_cells(field, space.points, space.cells, space.data, gauss_points)
            blocks = [replace(block, counted=space.owned[block.nodes[:, 0]]) for block in blocks]
            changed, doubts = resolve(group, field, space.points, blocks)
            warnings += doubts
            if changed:
                name = f"{CELL_DATA}resolved-{number}"
                space.cell_data[name] = table_of([block.values for block in blocks])
                term = replace(term, fields=(Field(field.key, data=name),))
        resolved.append(term)
    return resolved, warnings


def _may_hide_features(group: Group, space: Space, field: Field) -> bool:
    """False if the function's whole range, in a cell of a typical size, is next to nothing. Collective."""
    formula = field.formulas[0]
    if field.regions or not isinstance(formula, Expression):
        return True
    extent = size = largest = 0.0
    if len(space.points):
        low, high = enclosure(
            formula, *(np.array([[end(x) for x in space.points.T]]) for end in (np.min, np.max))
        )
        extent = float(np.nan_to_num(high - low, nan=np.inf)[0])
    for block in (block for block in space.cells.values() if len(block)):
        corners = space.points[block[:: len(block) // _SAMPLED_CELLS + 1]]
        boxes = np.ptp(corners, axis=1).prod(axis=1)
        sizes = np.nan_to_num(np.abs(formula(*corners.mean(axis=1).T)), posinf=0) * boxes
        size, largest = size + len(block) * sizes.mean(), max(largest, boxes.max())
    return group.max(extent * largest) > HIDDEN / 4 * group.total(size)
