"""Points on a curved wall, which lie just outside the facets that stand for it."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS, Element
from lrsg_mpi.fem.inverse_map import Hits, nearest_places
from lrsg_mpi.fem.point_tree import PointTree
from lrsg_mpi.fem.topology import numbered_blocks, stacked
from lrsg_mpi.fem.walls import Wall, find_walls

# Facets that meet at a greater angle form a corner, not a curve. A circle of six sides is still a curve.
_SHARPEST_BEND = np.radians(61)
# An arc leaves its chord by length x bend / 8. Twice that allows for uneven facets and a second curvature.
_GAP = 1 / 4
_FARTHEST = _GAP * _SHARPEST_BEND * np.sqrt(3)  # relative to the longest side of a cell's box


def on_curved_walls(points: Array, cells: Mapping[str, Array], targets: Array) -> Hits:
    """The outer facets that are as near to each target as their bend explains. Depth is minus distance."""
    tree = PointTree(targets)
    close = np.zeros(len(points), dtype=bool)
    for block in cells.values():
        for rows, _ in tree.pairs(points, block, 0.0, _FARTHEST):
            close[block[rows]] = True
    # Of these cells' outer facets, those at a close node are the whole mesh's too.
    chosen = {name: np.flatnonzero(close[block].any(axis=1)) for name, block in cells.items()}
    numbers = np.concatenate([first + chosen[name] for name, _, first in numbered_blocks(cells)])
    walls = find_walls({name: cells[name][rows] for name, rows in chosen.items()}, len(points)).parts
    for wall in walls:
        true = close[wall.facets].any(axis=1)
        wall.cells, wall.numbers = wall.cells[true], numbers[wall.numbers[true]]
    hits = []
    for wall, bends in zip(walls, _bends(points, walls), strict=True):
        side, facets = ELEMENTS[wall.facet_type], wall.facets
        gaps = _GAP * bends * np.linalg.norm(np.ptp(points[facets], axis=1), axis=1)
        for rows, near in tree.pairs(points, facets, 0.0, _FARTHEST):
            offsets = points[facets[rows]] - targets[near, None]
            values = side.shape_functions(_clamped(side, nearest_places(side, offsets)[0]))[0]
            distances = np.linalg.norm(np.einsum("ck,ckd->cd", values, offsets), axis=1)
            places = values @ ELEMENTS[wall.cell_type].nodes[list(wall.side)]
            hits.append(Hits(near, wall.numbers[rows], places, -distances).only(distances <= gaps[rows]))
    return Hits.joined(hits, points.shape[1])


def _clamped(element: Element, places: Array) -> Array:
    places = np.clip(places, 0, 1)
    return places / np.maximum(1, places.sum(axis=1, keepdims=True)) if element.is_simplex else places


def outward_normals(points: Array, wall: Wall) -> Array:
    """Of unit length, at the centres of the facets."""
    element = ELEMENTS[wall.cell_type]
    corners = element.nodes[list(wall.side[: len(ELEMENTS[wall.facet_type].corners)])]
    centre = corners.mean(axis=0, keepdims=True)
    # A normal is the gradient of a function that is constant on the facet.
    reference = np.linalg.svd(corners - centre)[2][-1]
    reference *= np.sign((centre - element.centre) @ reference)
    nodes = points[wall.cells] - points[wall.cells[:, :1]]
    transposed = element.shape_functions(centre)[1][0].T @ nodes
    normals = np.linalg.pinv(transposed) @ reference
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _bends(points: Array, walls: list[Wall]) -> list[Array]:
    """Each facet's greatest angle with a facet that touches it, corners apart."""
    if not walls:
        return []
    normals = np.concatenate([outward_normals(points, wall) for wall in walls])
    facets = stacked(wall.facets for wall in walls)
    starts = np.arange(0, facets.size + 1, facets.shape[1])
    at_nodes = sp.csr_matrix((np.ones(facets.size), facets.ravel(), starts), shape=(len(facets), len(points)))
    touching = (at_nodes @ at_nodes.T).tocoo()
    angles = 2 * np.arcsin(
        np.minimum(1, np.linalg.norm(normals[touching.row] - normals[touching.col], axis=1) / 2)
    )
    bends = np.zeros(len(facets))
    np.maximum.at(bends, touching.row, np.where(angles <= _SHARPEST_BEND, angles, 0))
    return np.split(bends, np.cumsum([len(wall.cells) for wall in walls])[:-1])
