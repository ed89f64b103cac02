"""Conforming refinement of marked triangles and tetrahedra, by scikit-fem.

It cuts a marked triangle into four and a marked tetrahedron into two, and their neighbours at their longest
edges until no node hangs. It returns corners only: parents, curved cells and named parts are recovered here.
"""

import logging
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS, Element, of_order
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.inverse_map import cells_around
from lrsg_mpi.fem.lattice import corners_of, fill_lattices
from lrsg_mpi.fem.refinement import refined
from lrsg_mpi.fem.topology import first_equal, numbered_blocks
from lrsg_mpi.fem.transfer import (
    Brood,
    NamedParts,
    Transfer,
    in_second_order,
    mapped_points,
    through_parents,
    unchanged,
)

# Of the least height of a node's cells. It breaks ties between equal edges, and parts a slit's sides.
_JITTER = 1e-4
_FINEST = 2**12  # new corners lie on this binary lattice of their parent; rounding to it makes them exact
# The nodes of a quadrilateral's two triangles, for each of its diagonals.
_HALVES = np.array([[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]])


@dataclass
class _Children:
    """First-order simplices, each within one old cell."""

    rows: Array
    parents: Array
    weights: Array  # (children, corners, parent's corners): barycentric coordinates
    nodes: int  # old and new together


def locally_refined(grid: Grid, marked: Array) -> Transfer:
    """Refine the cells `marked`, a mask or numbers. A mesh with other cells is refined all over."""
    marked = np.flatnonzero(marked) if np.asarray(marked).dtype == bool else np.unique(marked).astype(int)
    if not len(marked):
        return unchanged(grid)
    if not all(ELEMENTS[name].is_simplex for name in grid.cells):
        return refined(grid)
    ((name, block),) = grid.cells.items()
    linear, corners = corners_of(name, block)
    children = _split(grid.points, ELEMENTS[linear], corners, marked)
    _number_new_corners(children, ELEMENTS[name], block, len(grid.points))
    parts = NamedParts(grid)
    parts.split([{kind: _pieces(kind, rows, children, corners)} for kind, rows in parts.blocks])
    cells = {linear: children.rows}
    straight = sp.eye(children.nodes, len(grid.points), format="csr")
    if grid.order == 2:
        cells, middles = in_second_order(children.nodes, cells, parts, [(name, block), *_stray(grid)])
        straight = middles.means() @ straight
    brood = Brood(
        name, cells[name], block, lambda rows: (children.parents[rows], children.weights[rows, :, 1:])
    )
    interpolation = through_parents([brood], straight)
    fine = parts.grid(mapped_points(interpolation, grid.points), cells, children.parents)
    return Transfer(fine, children.parents, lambda: interpolation)


def cut_into_triangles(grid: Grid) -> Transfer:
    """A plane mesh with each quadrilateral cut along its shorter diagonal. It has the same nodes."""
    pieces, parents = [], []
    for name, block, first in numbered_blocks(grid.cells):
        numbers = np.arange(first, first + len(block))
        pieces.append(block if ELEMENTS[name].is_simplex else _halved(grid.points, block))
        parents.append(np.repeat(numbers, len(pieces[-1]) // len(block)))
    cells, origins = {str(of_order("triangle", grid.order)): np.concatenate(pieces)}, np.concatenate(parents)
    parts = NamedParts(grid)
    # A node list may span whole cells, which have become two.
    parts.split(
        {"triangle": _halved(grid.points, rows)} if kind == "quad" else {kind: rows}
        for kind, rows in parts.blocks
    )
    if grid.order == 2:
        filled, _ = fill_lattices(len(grid.points), parts.blocks, [*cells.items(), *_stray(grid)])
        parts.blocks = [
            (str(of_order(kind, 2)), rows) for (kind, _), rows in zip(parts.blocks, filled, strict=True)
        ]
    return Transfer(parts.grid(grid.points, cells, origins), origins, unchanged(grid).build_interpolation)


def _halved(points: Array, quads: Array) -> Array:
    diagonals = np.linalg.norm(points[quads[:, :2]] - points[quads[:, 2:4]], axis=2)
    size = 3 if quads.shape[1] == 4 else 6
    halves = _HALVES[1 * (diagonals[:, 1] < 0.999 * diagonals[:, 0]), :, :size]
    return np.take_along_axis(quads[:, None], halves, axis=2).reshape(-1, size)


def _stray(grid: Grid) -> list[tuple[str, Array]]:
    """Parts of boundaries need not be sides of cells, and keep their nodes all the same."""
    return [block for part in grid.boundaries.values() for block in part.items()]


def _split(points: Array, element: Element, cells: Array, marked: Array) -> _Children:
    """The children in the order of their parents. New nodes have provisional numbers after the old ones."""
    used, compact = np.unique(cells, return_inverse=True)
    compact = compact.reshape(cells.shape).astype(np.int32)
    moved, rows = _skfem_refined(_jittered(points[used], compact, element), compact, marked)
    twins = first_equal(np.concatenate([compact, rows]))[len(cells) :]
    is_new = twins >= len(cells)
    cut = np.setdiff1d(np.arange(len(cells)), twins[~is_new])
    born = rows[is_new]
    hits = cells_around(moved, {element.name: compact[cut]}, moved[born].mean(axis=1), 0.0).best()
    mothers = cut[hits.cells]
    origins = moved[compact[mothers, :1]]
    frames = (moved[compact[mothers, 1:]] - origins).transpose(0, 2, 1)
    places = np.linalg.solve(frames, (moved[born] - origins).transpose(0, 2, 1)).transpose(0, 2, 1)
    places = np.rint(places * _FINEST) / _FINEST
    weights = np.concatenate([1 - places.sum(axis=2, keepdims=True), places], axis=2)
    mirrored = np.linalg.det(weights) < 0
    born[mirrored, :2], weights[mirrored, :2] = born[mirrored, 1::-1], weights[mirrored, 1::-1]
    numbers = np.concatenate([used, len(points) + np.arange(len(moved) - len(used))]).astype(np.int32)
    whole = twins[~is_new]
    parents = np.concatenate([whole, mothers])
    order = np.argsort(parents, kind="stable")
    itself = np.broadcast_to(np.eye(element.size, dtype=np.float32), (len(whole), element.size, element.size))
    return _Children(
        np.concatenate([cells[whole], numbers[born]])[order],
        parents[order],
        np.concatenate([itself, weights.astype(np.float32)])[order],
        int(numbers[-1]) + 1,
    )


def _jittered(points: Array, cells: Array, element: Element) -> Array:
    """Scaled too, since scikit-fem adds noise of a fixed size to the coordinates of tetrahedra."""
    edges = cells[:, element.shape.edges].reshape(-1, 2)
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    volumes = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    heights = volumes / lengths.reshape(len(cells), -1).max(axis=1) ** (element.dim - 1)
    room = np.full(len(points), np.inf)
    np.minimum.at(room, cells.ravel(), np.repeat(heights, element.size))
    noise = np.random.default_rng(0).uniform(-_JITTER, _JITTER, points.shape)
    # The origin goes where the cells are smallest, and need the most digits.
    return (points - points[room.argmin()] + room[:, None] * noise) / room.min()


def _skfem_refined(points: Array, cells: Array, marked: Array) -> tuple[Array, Array]:
    from skfem import MeshTet1, MeshTri1

    mesh = (MeshTri1 if points.shape[1] == 2 else MeshTet1)(points.T.copy(), cells.T.copy())
    # scikit-fem seeds the user's global generator, and logs each copy that it makes of its own arrays.
    state, log = np.random.get_state(), logging.getLogger("skfem.mesh.mesh")
    was_disabled, log.disabled = log.disabled, True
    try:
        fine = mesh.refined(marked)
    finally:
        np.random.set_state(state)
        log.disabled = was_disabled
    return fine.p.T.copy(), fine.t.T.astype(np.int32)


def _number_new_corners(children: _Children, element: Element, old: Array, nodes: int) -> None:
    """A new corner in the middle of a second-order cell's edge is the node that is there."""
    numbers = np.arange(children.nodes, dtype=np.int32)
    cell, corner = np.nonzero(children.rows >= nodes)
    weights = children.weights[cell, corner]
    for point in range(len(element.corners), element.size):
        here = (weights[:, element.shape.spans[point]] == 0.5).all(axis=1)
        numbers[children.rows[cell[here], corner[here]]] = old[children.parents[cell[here]], point]
    new = numbers >= nodes
    numbers[new] = nodes + np.arange(new.sum())
    children.rows, children.nodes = numbers[children.rows], nodes + int(new.sum())


def _pieces(kind: str, rows: Array, children: _Children, old: Array) -> Array:
    """The children's edges, facets or selves that lie in the old ones `rows`; those that are none stay."""
    if kind == "vertex" or not len(rows):
        return rows
    size, width = children.rows.shape[1], rows.shape[1]
    listed = np.zeros(children.nodes, dtype=bool)
    listed[rows] = True
    near = np.flatnonzero((listed[old].sum(axis=1) >= width)[children.parents])
    sides = np.array(list(combinations(range(size), width)))
    # A side lies in the parent's side whose corners are the only ones with a weight in it.
    support = (children.weights[near][:, sides] > 0).any(axis=2)
    child, side = np.nonzero(support.sum(axis=2) == width)
    homes = old[children.parents[near[child]]][support[child, side]].reshape(-1, width)
    first = first_equal(np.concatenate([rows, homes]))
    pieces = children.rows[near[child, None], sides[side]][first[len(rows) :] < len(rows)]
    stray = rows[~np.isin(first[: len(rows)], first[len(rows) :])]
    return np.concatenate([pieces[first_equal(pieces) == np.arange(len(pieces))], stray])
