"""What neither a mesh nor its halving sees of the data, so that their difference is blind to it. On rank 0.

Each kind of data gives a share: the integral of what is hidden, over that of the whole.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.grid import Blocks, Grid
from lrsg_mpi.mesh_adaptivity.bends import has_bends
from lrsg_mpi.mesh_adaptivity.probes import Probes, probes_of
from lrsg_mpi.problems.binding import BoundModel
from lrsg_mpi.problems.boundary_data import Boundaries
from lrsg_mpi.problems.field_values import Data, Field
from lrsg_mpi.problems.model import Form, FormTerm, Model
from lrsg_mpi.problems.picking import picked_facets
from lrsg_mpi.problems.separation import separated_terms

_BLIND = 2.5  # a cell's largest misfit, over that at the halved mesh's nodes. A plain jump reaches 2.
_JUMP = 0.45  # the misfit of Dirichlet data, over its range in a facet
_OF_RANGE, _OF_SIZE = 1e-4, 1e-11  # misfits that the probes' inset and rounding explain
_DIGITS = 12  # of the coordinates, at which a `where` picks facets too
_THIN = 0.5  # a barrier's coefficient, over the least mean of the cells around it
_CUT = 0.02  # the share of a cell's resistance that its mean coefficient loses, if an interface cuts it


@dataclass(frozen=True)
class Hidden:
    """The same on every process."""

    share: float = 0.0  # of all data together
    of_parts: float = 0.0  # the part of it that is from a `where`
    of_level: float = 0.0  # that, and the part from films and reactions: all set the whole field's level
    key: str = ""  # of the data with the largest share
    interface: str = ""  # the key of a coefficient that jumps inside cells
    is_settled: bool = True  # the data is smooth and all in view, so it is on any finer mesh too


def hidden_data(bound: BoundModel, written: Model) -> tuple[Hidden, Array]:
    """Also each cell's part of the share. `written` has the Python functions and the `where` conditions."""
    grid, data = bound.whole_grid(), dict(bound.data)
    functions = {part.key: part for part in written.fields() if part.calls_python}
    terms = [
        replace(
            term,
            fields=tuple(
                functions[f.key].bound(grid, data) if f.key in functions else f for f in term.fields
            ),
        )
        for term in separated_terms(bound.model)
        if term.form.is_in_cells or (term.boundary and not term.output)
    ]
    laws = [variable.distribution for variable in bound.model.variables]
    shares = dict(_cut_parts(bound, written))
    of_parts = of_level = sum((float(cells.sum()) for cells in shares.values()), 0.0)
    parts: dict[str, Blocks] = {}
    if any(term.boundary and any(map(_varies, term.fields)) for term in terms):
        with suppress(InputError):  # a part may be empty until the mesh is finer; else the solve says so
            parts = Boundaries(bound.model, grid, data, bound.gauss_points).parts
    kinds: dict[tuple[Form, str, str], list[tuple[Field, float]]] = {}
    for term in (term for term in terms if term.fields):
        size = math.sqrt(abs((term.factor * term.factor).expectation(laws)))
        kinds.setdefault((term.form, term.boundary, term.output), []).append((term.fields[-1], size))
    for (form, boundary, _), fields in kinds.items():
        if key := next((field.key for field, _ in fields if _varies(field)), ""):
            blocks = parts.get(boundary, {}) if boundary else grid.cells
            shares[key] = _unseen(grid, data, blocks, fields, form)
            of_level += float(shares[key].sum()) * (form in (Form.BOUNDARY_MASS, Form.REACTION))
    interface = ""
    means = [(term, term.factor.expectation(laws)) for term in terms if _is_diagonal(term)]
    fields = [(term.fields[0], mean) for term, mean in means if mean]
    if key := next((field.key for field, _ in fields if _varies(field)), ""):
        barriers, is_cut = _barriers(grid, data, fields)
        shares[key] = shares.get(key, 0.0) + barriers
        interface = next((f.key for f, _ in fields if is_cut and _varies(f) and f.can_jump), "")
    cells = sum(shares.values(), np.zeros(grid.cell_count))
    worst = max(shares, key=lambda key: shares[key].sum(), default="")
    can_jump = any(_varies(field) and field.can_jump for field in written.fields())
    is_settled = not (cells.any() or can_jump or written.boundaries)
    return Hidden(float(cells.sum()), of_parts, of_level, worst, interface, is_settled), cells


def _varies(field: Field) -> bool:
    return any(map(callable, field.formulas))


def _is_diagonal(term: FormTerm) -> bool:
    return term.form == Form.DIFFUSION and bool(term.fields) and len(set(term.axes)) < 2


def _values(field: Field, probes: Probes, data: Data) -> Array:
    """(cells, places). A function that is stored by its samples is taken as constant in a cell."""
    shape = len(probes.nodes), len(probes.shape_values)
    if not field.formulas and data[field.data].ndim == 2:
        rows = data[field.data]
        return np.broadcast_to(rows[np.minimum(probes.cell_numbers, len(rows) - 1), :1], shape)
    return np.broadcast_to(field.at(probes, data), shape)


def _unseen(grid: Grid, data: Data, blocks: Blocks, fields: list[tuple[Field, float]], form: Form) -> Array:
    """Each cell's share in one kind of data: the sum of `fields`, whose factors have these sizes."""
    is_nodal, squares = form == Form.DIRICHLET, np.zeros(grid.cell_count)
    # An offset such as 293 K is no part of the size of a boundary's or an ambient's values.
    is_level = is_nodal or fields[0][0].key.endswith(".ambient")
    hidden, sizes = np.zeros((2, len(fields)))
    offsets: dict[int, float] = {}
    for probes in probes_of(grid, blocks, sum(_varies(field) for field, _ in fields), inset=not is_nodal):
        for number, (field, factor) in enumerate(fields):
            values = factor * _values(field, probes, data)
            offset = offsets.setdefault(number, float(np.median(values))) if is_level else 0.0
            sizes[number] += probes.sizes @ np.abs(values[:, probes.first_spread :] - offset).mean(axis=1)
            if _varies(field):
                amounts = probes.sizes * _misfits(values, probes, is_nodal=is_nodal, can_jump=field.can_jump)
                hidden[number] += amounts.sum()
                np.add.at(squares, probes.cell_numbers, amounts**2)
    if not hidden.any():
        return squares
    share = np.linalg.norm(hidden) / max(np.linalg.norm(sizes), np.linalg.norm(hidden))
    return share * np.sqrt(squares) / np.sqrt(squares).sum()


def _misfits(values: Array, probes: Probes, *, is_nodal: bool, can_jump: bool) -> Array:
    """The mean distance from the interpolant, in the cells where the halved mesh does not show it."""
    misfits = values - values[:, : probes.nodes.shape[1]] @ probes.shape_values.T
    shown, spread = np.abs(misfits[:, : probes.first_spread]).max(axis=1), misfits[:, probes.first_spread :]
    largest, ranges = np.abs(spread).max(axis=1), np.ptp(values, axis=1)
    is_blind = largest > _BLIND * shown
    if is_nodal and can_jump:  # both meshes misplace a jump, and the changes at two jumps can cancel
        is_blind |= np.maximum(largest, shown) > _JUMP * ranges
    is_blind &= largest > _OF_RANGE * ranges + _OF_SIZE * np.abs(values).max(axis=1)
    # Data that is integrated acts through its mean, so waves within a cell cancel.
    return is_blind * (np.abs(spread).mean(axis=1) if is_nodal else np.abs(spread.mean(axis=1)))


def _barriers(grid: Grid, data: Data, fields: list[tuple[Field, float]]) -> tuple[Array, bool]:
    """The share of the resistance that cells lose by averaging over a barrier that none lies within.

    Also whether any cell loses some, be the barrier thin or not.
    """
    means, least, resistances, sizes = np.ones((4, grid.cell_count))
    for probes in probes_of(grid, grid.cells, len(fields)):
        values = np.asarray(sum(mean * _values(field, probes, data) for field, mean in fields))
        if values.min() <= 0:  # the solve refuses it, if it matters
            return np.zeros(grid.cell_count), False
        spread, cells = values[:, probes.first_spread :], probes.cell_numbers
        means[cells], least[cells], sizes[cells] = spread.mean(axis=1), spread.min(axis=1), probes.sizes
        resistances[cells] = (1 / spread).mean(axis=1)
    lost = np.maximum(resistances - 1 / means, 0)
    is_thin = least < _THIN * _least_around(grid, _least_around(grid, means))
    return is_thin * sizes * lost / (sizes @ resistances), bool((lost > _CUT * resistances).any())


def _least_around(grid: Grid, values: Array) -> Array:
    """Over each cell and those that it touches."""
    at_nodes, first = np.full(len(grid.points), np.inf), 0
    for block in grid.cells.values():
        np.minimum.at(at_nodes, block, values[first : first + len(block), None])
        first += len(block)
    return np.concatenate([at_nodes[block].min(axis=1) for block in grid.cells.values()])


def _cut_parts(bound: BoundModel, written: Model) -> Iterator[tuple[str, Array]]:
    """For each `where`, the share of its area that whole facets miss or add."""
    grid = bound.whole_grid()
    is_curved = bool(written.boundaries) and has_bends(grid)
    for name, where in written.boundaries.items():
        if not _varies(where):
            continue
        own, cells, area = bound.model.boundaries[name], np.zeros(grid.cell_count), 0.0
        rounded = np.round(grid.points, _DIGITS - math.ceil(math.log10(np.abs(grid.points).max())))
        picked = np.zeros(len(grid.points), dtype=bool)
        for block in picked_facets(own, grid.points, grid.outer, bound.data)[0].values():
            picked[block] = True
        for probes in probes_of(grid, grid.outer):
            holds = (_values(where, probes, {}) != 0) | (
                _values(where, replace(probes, points=rounded), {}) != 0
            )
            is_picked = picked[probes.nodes].all(axis=1)
            wrong = holds != is_picked[:, None]
            wrong[is_picked & is_curved] = False  # such facets stand for the curve, on which it holds
            spread = wrong[:, probes.first_spread :]
            missed = np.maximum(spread.mean(axis=1), wrong.any(axis=1) / spread.shape[1])
            np.add.at(cells, probes.cell_numbers, probes.sizes * missed)
            area += probes.sizes @ np.maximum(is_picked, missed)
        yield where.key, cells / (area or 1.0)
