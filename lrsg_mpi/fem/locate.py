"""Which nodes, with which weights, give a finite element function's value at a point."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import ELEMENTS, Element

_SLACK = 1e-6  # of a cell's size: a point typed on the boundary may be outside by rounding
_NEWTON_STEPS = 20


def format_point(point: Iterable[float]) -> str:
    return "(" + ", ".join(f"{coordinate:.9g}" for coordinate in point) + ")"


def point_weights(
    points: Array, cells: Mapping[str, Array], point: Sequence[float] | Array
) -> tuple[Array, Array]:
    """`nodes` and `weights` such that `weights @ u[nodes]` is u at `point`. `cells` is by meshio's type."""
    offsets = points - _coordinates(point, points.shape[1])
    margin = _SLACK * np.ptp(points, axis=0).max()
    # One bit for each side of the point: a cell whose nodes share a bit cannot contain it.
    sides = np.zeros(len(points), dtype=np.uint8)
    for bit, beyond in enumerate([*(offsets > margin).T, *(offsets < -margin).T]):
        sides[beyond] |= 1 << bit
    best, found = -_SLACK, None
    for name, block in cells.items():
        shared = sides[block[:, 0]]
        for column in block.T[1:]:
            shared &= sides[column]
        near = block[shared == 0]
        if len(near):
            weights, depth = _shape_values_at_origin(ELEMENTS[name], offsets[near])
            if depth.max() >= best:
                best, found = depth.max(), (near[depth.argmax()].astype(np.int64), weights[depth.argmax()])
    if found is None:
        raise InputError(
            f"The point {format_point(point)} is outside the mesh, whose nodes lie between "
            f"{format_point(points.min(axis=0))} and {format_point(points.max(axis=0))}. Move it into a cell."
        )
    return found


def _coordinates(point: Sequence[float] | Array, dim: int) -> Array:
    try:
        coordinates = np.asarray(point, dtype=float)
    except (TypeError, ValueError):
        coordinates = np.empty(0)
    if dim == 2 and coordinates.shape == (3,) and coordinates[2] == 0:
        coordinates = coordinates[:2]
    if coordinates.shape != (dim,) or not np.isfinite(coordinates).all():
        raise InputError(f"A point of this mesh has {dim} finite coordinates. Correct {point!r}.")
    return coordinates


def _shape_values_at_origin(element: Element, corners: Array) -> tuple[Array, Array]:
    """Invert each cell's map by Newton's method. The depth is negative where the origin is outside."""
    places = np.repeat(element.centre, len(corners), axis=0)
    for _ in range(_NEWTON_STEPS):
        values, gradients = element.shape_functions(places)
        misses = np.einsum("ck,ckd->cd", values, corners)
        steps = np.einsum("ced,cd->ce", np.linalg.pinv(corners.transpose(0, 2, 1) @ gradients), misses)
        places = np.clip(places - steps, -1, 2)
        if np.abs(steps).max() < 1e-14:
            break
    values, _ = element.shape_functions(places)
    depth = values.min(axis=1) if element.is_simplex else np.minimum(places, 1 - places).min(axis=1)
    return values, np.where(np.abs(steps).max(axis=1) < _SLACK, depth, -np.inf)
