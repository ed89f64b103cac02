"""The maps from reference elements to cells and facets."""

from collections.abc import Iterator

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import Element
from lrsg_mpi.kernels.jit import kernel

_PLACES_PER_CHUNK = 32_768


def chunks(cells: int, places_per_cell: int) -> Iterator[slice]:
    """Runs of cells whose work arrays stay in the cache."""
    step = max(1, _PLACES_PER_CHUNK // places_per_cell)
    return (slice(start, min(start + step, cells)) for start in range(0, cells, step))


def interpolate(nodal: Array, cells: Array, shape_values: Array) -> Array:
    """Nodal values (nodes, m) at the places of each cell: (cells, places, m)."""
    return shape_values @ np.take(nodal, cells, axis=0)


def map_gradients(points: Array, cells: Array, reference: Array) -> tuple[Array, Array, Array]:
    """Determinants, gradients (cells, places, nodes, dim) and sines, from the reference gradients.

    The sine is the determinant of the Jacobian with unit columns: 1 at a right angle, 0 in a flat cell.
    """
    determinants = np.empty((len(cells), len(reference)))
    sines = np.empty_like(determinants)
    gradients = np.empty((len(cells), *reference.shape))
    _map_gradients(points, cells, reference, determinants, gradients, sines)
    return determinants, gradients, sines


@kernel
def _map_gradients(
    points: Array, cells: Array, reference: Array, determinants: Array, gradients: Array, sines: Array
) -> None:
    places, nodes, dim = reference.shape
    for cell in range(len(cells)):
        origin = cells[cell, 0]  # differences keep their digits in map coordinates
        for place in range(places):
            # The columns a, b, c of the Jacobian; in the plane, c is the unit normal.
            ax = ay = az = bx = by = bz = cx = cy = 0.0
            cz = 1.0 if dim == 2 else 0.0
            for k in range(1, nodes):
                node = cells[cell, k]
                x, y = points[node, 0] - points[origin, 0], points[node, 1] - points[origin, 1]
                r, s = reference[place, k, 0], reference[place, k, 1]
                ax, ay, bx, by = ax + x * r, ay + y * r, bx + x * s, by + y * s
                if dim == 3:
                    z, t = points[node, 2] - points[origin, 2], reference[place, k, 2]
                    az, bz, cx, cy, cz = az + z * r, bz + z * s, cx + x * t, cy + y * t, cz + z * t
            rx, ry, rz = by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx
            sx, sy, sz = cy * az - cz * ay, cz * ax - cx * az, cx * ay - cy * ax
            tx, ty, tz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
            determinant = ax * rx + ay * ry + az * rz
            squares = (ax**2 + ay**2 + az**2) * (bx**2 + by**2 + bz**2) * (cx**2 + cy**2 + cz**2)
            determinants[cell, place] = determinant
            sines[cell, place] = determinant / np.sqrt(squares) if squares > 0 else 0.0
            scale = 1 / determinant if determinant != 0 else 0.0
            for k in range(nodes):
                r, s = reference[place, k, 0] * scale, reference[place, k, 1] * scale
                t = reference[place, k, 2] * scale if dim == 3 else 0.0
                gradients[cell, place, k, 0] = r * rx + s * sx + t * tx
                gradients[cell, place, k, 1] = r * ry + s * sy + t * ty
                if dim == 3:
                    gradients[cell, place, k, 2] = r * rz + s * sz + t * tz


def cell_rule(points: Array, cells: Array, element: Element, gauss_points: int) -> tuple[Array, Array]:
    """Quadrature places (n, dim) and weights (n) over the cells. One Gauss point means the centroids."""
    places, weights = element.quadrature(max(gauss_points, 2))
    if gauss_points == 1 and element.is_affine:
        places, weights = element.centre, weights.sum(keepdims=True)
    values, reference = element.shape_functions(places)
    all_places, all_weights = [], []
    for chunk in chunks(len(cells), len(weights)):
        mapped = interpolate(points, cells[chunk], values)
        volumes = np.abs(map_gradients(points, cells[chunk], reference)[0]) * weights
        if gauss_points == 1 and len(weights) > 1:
            mapped = np.einsum("cq,cqd->cd", volumes / volumes.sum(axis=1, keepdims=True), mapped)
            volumes = volumes.sum(axis=1)
        all_places.append(mapped.reshape(-1, element.dim))
        all_weights.append(volumes.ravel())
    return np.concatenate(all_places), np.concatenate(all_weights)


def facet_rule(points: Array, facets: Array, element: Element, gauss_points: int) -> tuple[Array, Array]:
    """Shape values (places, nodes) and quadrature weights (facets, places) on facets of type `element`."""
    places, weights = element.quadrature(gauss_points)
    values, reference = element.shape_functions(places)
    tangents = np.einsum("fkd,qke->efqd", points[facets] - points[facets[:, :1]], reference)
    spans = tangents[0] if element.dim == 1 else np.cross(tangents[0], tangents[1])
    return values, np.linalg.norm(spans, axis=-1) * weights
