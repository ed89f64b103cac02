"""Points on a curved wall, which lie just outside the facets that stand for it."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS, Element
from lrsg_mpi.fem.geometry import facet_rule, interpolate
from lrsg_mpi.fem.inverse_map import Hits, nearest_places
from lrsg_mpi.fem.point_tree import PointTree
from lrsg_mpi.fem.topology import stacked
from lrsg_mpi.fem.walls import Wall, find_walls

# Facets that meet at a greater angle form a corner, not a curve. A circle of six facets is still a curve.
_SHARPEST_BEND = np.radians(61)
_SHARPEST_REFINED_BEND = np.radians(31)  # between flats of many facets, which may be a polygon's sides
_COPLANAR = 1e-5  # radians
# An arc leaves its chord by length x bend / 8. The rest allows for uneven facets and a second curvature.
_GAP = 1 / 3


def on_curved_walls(points: Array, cells: Mapping[str, Array], targets: Array) -> Hits:
    """The outer facets that are as near to each target as their bend explains. Depth is minus distance."""
    tree, walls = PointTree(targets), find_walls(cells, len(points)).parts
    hits = []
    for wall, gaps in zip(walls, _gaps(points, walls), strict=True):
        side, facets = ELEMENTS[wall.facet_type], wall.facets
        low, high = points[facets].min(axis=1) - gaps[:, None], points[facets].max(axis=1) + gaps[:, None]
        boxes = np.arange(2 * len(facets)).reshape(2, -1).T
        for rows, near in tree.pairs(np.concatenate([low, high]), boxes, 0.0):
            offsets = points[facets[rows]] - targets[near, None]
            values = side.shape_functions(_clamped(side, nearest_places(side, offsets)[0]))[0]
            distances = np.linalg.norm(np.einsum("ck,ckd->cd", values, offsets), axis=1)
            places = values @ ELEMENTS[wall.cell_type].nodes[list(wall.side)]
            hits.append(Hits(near, wall.numbers[rows], places, -distances).only(distances <= gaps[rows]))
    return Hits.joined(hits, points.shape[1])


def _clamped(element: Element, places: Array) -> Array:
    places = np.clip(places, 0, 1)
    return places / np.maximum(1, places.sum(axis=1, keepdims=True)) if element.is_simplex else places


def _outward_normals(points: Array, wall: Wall) -> Array:
    """Of unit length, at the centres of the facets."""
    element = ELEMENTS[wall.cell_type]
    corners = element.nodes[list(wall.side[: len(ELEMENTS[wall.facet_type].corners)])]
    centre = corners.mean(axis=0, keepdims=True)
    # A normal is the gradient of a function that is constant on the facet.
    reference = np.linalg.svd(corners - centre)[2][-1]
    reference *= np.sign((centre - element.centre) @ reference)
    nodes = points[wall.cells] - points[wall.cells[:, :1]]
    normals = np.linalg.pinv(element.shape_functions(centre)[1][0].T @ nodes) @ reference
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _gaps(points: Array, walls: list[Wall]) -> list[Array]:
    """How far the true wall may be from each facet.

    Refinement does not narrow the gap, so the measure is a flat: the coplanar facets that hang together.
    """
    from scipy.sparse.csgraph import connected_components

    normals = np.concatenate([_outward_normals(points, wall) for wall in walls])
    facets = stacked(wall.facets for wall in walls)
    starts = np.arange(0, facets.size + 1, facets.shape[1])
    at_nodes = sp.csr_matrix((np.ones(facets.size), facets.ravel(), starts), shape=(len(facets), len(points)))
    one, other = (at_nodes @ at_nodes.T).nonzero()
    turns = normals[one] - normals[other]
    bends = 2 * np.arcsin(np.minimum(1, np.linalg.norm(turns, axis=1) / 2))
    level = bends < _COPLANAR
    count, flats = connected_components(sp.csr_matrix((level[level], (one[level], other[level]))))
    spreads = _spreads(points, walls, flats, count)
    ways = turns[~level] / np.linalg.norm(turns[~level], axis=1, keepdims=True)
    one, other, bends = one[~level], other[~level], bends[~level]

    def width(spread: Array) -> Array:
        """Across the bend."""
        return np.sqrt(12 * np.abs(np.einsum("pd,pde,pe->p", ways, spread, ways)))

    own, next_to = width(spreads[flats[one]]), width(spreads[flats[other]])
    alone = width(_spreads(points, walls, np.arange(len(facets)), len(facets))[one])
    curved = bends <= np.where(own > 1.9 * alone, _SHARPEST_REFINED_BEND, _SHARPEST_BEND)
    # A wide flat beside a narrow one is a straight wall that runs into a fillet.
    gaps = np.zeros(count)
    np.maximum.at(gaps, flats[one], _GAP * curved * bends * np.minimum(own, 2 * next_to))
    return np.split(gaps[flats], np.cumsum([len(wall.cells) for wall in walls])[:-1])


def _spreads(points: Array, walls: list[Wall], groups: Array, count: int) -> Array:
    """The covariance (count, dim, dim) of the positions on each group of facets."""
    rules = [facet_rule(points, wall.facets, ELEMENTS[wall.facet_type], 2) for wall in walls]
    places = np.concatenate(
        [
            interpolate(points, wall.facets, values).reshape(-1, points.shape[1])
            for wall, (values, _) in zip(walls, rules, strict=True)
        ]
    )
    weights = np.concatenate([own.ravel() for _, own in rules])
    members = np.repeat(groups, np.concatenate([np.full(len(own), own.shape[1]) for _, own in rules]))
    shares = weights / np.bincount(members, weights)[members]
    mean = sp.csr_matrix((shares, (members, np.arange(len(members)))), shape=(count, len(members)))
    offsets = places - (mean @ places)[members]
    products = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1)
    return (mean @ products).reshape(count, points.shape[1], -1)
