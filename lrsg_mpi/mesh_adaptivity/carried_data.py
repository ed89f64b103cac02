"""A model's arrays by node, by cell and by facet, on a refinement of its mesh. All here runs on rank 0."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.assembly import cell_chunks
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.transfer import Transfer
from lrsg_mpi.mesh_adaptivity.bends import has_bends
from lrsg_mpi.problems.binding import BoundModel, bound_on_grid
from lrsg_mpi.problems.boundary_data import Boundaries
from lrsg_mpi.problems.cell_values import table_of
from lrsg_mpi.problems.field_values import CELL_DATA, FACET_DATA, NODE_DATA, Field
from lrsg_mpi.problems.model import Form, FormTerm, Model
from lrsg_mpi.problems.picking import picked_facets


def rebound(old: BoundModel, written: Model, transfer: Transfer) -> BoundModel:
    """`old` on the transfer's grid. The Python functions of the model as `written` are called anew."""
    functions = {part.key: part for part in written.fields() if part.calls_python}
    conditions = {where.key: where for where in written.boundaries.values()}
    data: dict[str, Array] = {}

    def carried(part: Field, term: FormTerm | None) -> Field:
        if term is None and (where := conditions[part.key]).formulas:
            return _carried_where(old, part, where, transfer, data)
        if part.key in functions:
            return functions[part.key]
        if part.regions is not None or not part.data:
            return replace(part, data="")
        return part.holding(*_carried_values(old, part, term, transfer), data)

    return bound_on_grid(replace(old.model.with_fields(carried), doubts=()), transfer.grid, None, data)


def _carried_where(
    old: BoundModel, part: Field, written: Field, transfer: Transfer, data: dict[str, Array]
) -> Field:
    """It is evaluated anew. But new nodes on a chord lie off the curve, so there they follow their facet."""
    grid, fine = old.whole_grid(), transfer.grid
    if not has_bends(grid):
        return written
    held, holds = np.zeros(len(grid.points)), np.zeros(len(fine.points))
    for block in picked_facets(part, grid.points, grid.outer, old.data)[0].values():
        held[block] = 1
    for block in picked_facets(written, fine.points, fine.outer, {})[0].values():
        holds[block] = 1
    holds[abs(transfer.interpolation) @ (held == 0) == 0] = 1
    return written.holding(NODE_DATA, holds, data)


def _carried_values(
    old: BoundModel, part: Field, term: FormTerm | None, transfer: Transfer
) -> tuple[str, Array]:
    """The kind of data, and its values."""
    values = old.data[part.data]
    if part.data.startswith(CELL_DATA):
        is_flat = values.shape[1] == 1
        return CELL_DATA, values[transfer.parents] if is_flat else _refitted(old, values, transfer)
    if term is None:  # a `where` holds at a new node if it does at all the old ones around it
        return NODE_DATA, 1.0 * (abs(transfer.interpolation) @ (values == 0) == 0)
    if term.form == Form.NODAL_LOAD:
        return NODE_DATA, np.pad(values, (0, len(transfer.grid.points) - len(values)))
    if part.data.startswith(FACET_DATA):
        values = _at_facet_nodes(old, part, term)
    return NODE_DATA, transfer.interpolation @ values


def _at_facet_nodes(old: BoundModel, part: Field, term: FormTerm) -> Array:
    """A stored function on a boundary, fitted on each facet and averaged where facets meet."""
    grid = old.whole_grid()
    boundaries = Boundaries(old.model, grid, old.data, old.gauss_points)
    sums, counts = np.zeros((2, len(grid.points)))
    for rule, values in boundaries.rules(boundaries.parts[term.boundary], [part]):
        np.add.at(sums, rule.nodes, _tamed(values @ np.linalg.pinv(rule.shape_values).T, values))
        np.add.at(counts, rule.nodes, 1)
    return sums / np.maximum(counts, 1)


def _gauss_places(grid: Grid, gauss_points: int) -> list[tuple[Array, Array]]:
    """Runs of cell numbers, and their Gauss points (cells, places, dim)."""
    numbers = np.arange(grid.cell_count)
    return [
        (numbers[c.cell_numbers], c.coordinates) for c in cell_chunks(grid.points, grid.cells, gauss_points)
    ]


def _refitted(old: BoundModel, values: Array, transfer: Transfer) -> Array:
    """A stored function at the children's Gauss points, from a polynomial fitted in the parent."""
    grid = old.whole_grid()
    powers = list(combinations_with_replacement(range(grid.dim + 1), grid.order))
    centres, sizes = np.zeros((2, grid.cell_count, 1, grid.dim))
    fits, ranges = np.zeros((grid.cell_count, len(powers), 1)), np.zeros((grid.cell_count, 2))

    def monomials(cells: Array, places: Array) -> Array:
        axes = np.dstack([np.ones(places.shape[:2]), (places - centres[cells]) / sizes[cells]])
        return axes[:, :, powers].prod(axis=3)

    for cells, places in _gauss_places(grid, old.gauss_points):
        own = values[cells, : places.shape[1]]
        centres[cells, 0], sizes[cells, 0] = places.mean(axis=1), np.ptp(places, axis=1)
        fits[cells] = np.linalg.pinv(monomials(cells, places)) @ own[:, :, None]
        ranges[cells] = np.column_stack([own.min(axis=1), own.max(axis=1)])
    runs = [(transfer.parents[cells], at) for cells, at in _gauss_places(transfer.grid, old.gauss_points)]
    return table_of(
        [_tamed((monomials(cells, at) @ fits[cells])[:, :, 0], ranges[cells]) for cells, at in runs]
    )


def _tamed(fitted: Array, samples: Array) -> Array:
    """Each row stays positive if its samples are, as a coefficient must."""
    least = samples.min(axis=1, keepdims=True)
    return np.where(least > 0, np.maximum(fitted, least / 2), fitted)
