"""Which nodes, with which weights, give a finite element function's value at a point."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.curved_walls import on_curved_walls
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.inverse_map import Hits, cells_around
from lrsg_mpi.fem.topology import numbered_blocks

_SLACK = 1e-6  # of a cell's size: a point typed on the boundary may be outside by rounding


def format_point(point: Iterable[float]) -> str:
    return "(" + ", ".join(f"{coordinate:.9g}" for coordinate in point) + ")"


def locate(points: Array, cells: Mapping[str, Array], targets: Array) -> Hits:
    """The cell of each of the `targets` (n, dim) that has one, and its place in the reference cell.

    A point between a curved wall and the facets that stand for it is moved onto them.
    """
    inside = cells_around(points, cells, targets, _SLACK).best()
    missing = np.setdiff1d(np.arange(len(targets)), inside.targets)
    if not len(missing):
        return inside
    near = on_curved_walls(points, cells, targets[missing]).best()
    near.targets = missing[near.targets]
    return Hits.joined([inside, near], points.shape[1])


def interpolation_matrix(
    points: Array, cells: Mapping[str, Array], targets: Array, outside: Literal["refuse", "skip"] = "refuse"
) -> tuple[sp.csr_matrix, Array]:
    """The matrix (n, nodes) from nodal values to those at `targets` (n, dim), and which targets are inside.

    With "skip", a point outside the mesh gets an empty row.
    """
    targets = np.asarray(targets, dtype=float).reshape(-1, points.shape[1])
    finite = np.flatnonzero(np.isfinite(targets).all(axis=1))
    hits = locate(points, cells, targets[finite])
    found = np.zeros(len(targets), dtype=bool)
    found[finite[hits.targets]] = True
    if outside == "refuse" and not found.all():
        raise InputError(
            f"The point {format_point(targets[found.argmin()])} is outside the mesh, whose nodes lie between "
            f"{format_point(points.min(axis=0))} and {format_point(points.max(axis=0))}. Move it into a cell."
        )
    matrix = sp.csr_matrix((len(targets), len(points)))
    for name, block, first in numbered_blocks(cells):
        own = (hits.cells >= first) & (hits.cells < first + len(block))
        if own.any():
            weights = ELEMENTS[name].shape_functions(hits.places[own])[0]
            rows = np.repeat(finite[hits.targets[own]], block.shape[1])
            entries = weights.ravel(), (rows, block[hits.cells[own] - first].ravel())
            matrix += sp.csr_matrix(entries, shape=matrix.shape)
    return matrix, found


def point_weights(
    points: Array, cells: Mapping[str, Array], point: Sequence[float] | Array
) -> tuple[Array, Array]:
    """`nodes` and `weights` such that `weights @ u[nodes]` is u at `point`. `cells` is by meshio's type."""
    row, _ = interpolation_matrix(points, cells, checked_point(point, points.shape[1]))
    return row.indices.astype(np.int64), row.data


def checked_point(point: Sequence[float] | Array, dim: int) -> Array:
    """A user's point as `dim` coordinates. In 2D it may have a third that is 0."""
    try:
        coordinates = np.asarray(point, dtype=float)
    except (TypeError, ValueError):
        coordinates = np.empty(0)
    if dim == 2 and coordinates.shape == (3,) and coordinates[2] == 0:
        coordinates = coordinates[:2]
    if coordinates.shape != (dim,) or not np.isfinite(coordinates).all():
        raise InputError(f"A point of this mesh has {dim} finite coordinates. Correct {point!r}.")
    return coordinates
