"""Functions that jump inside cells, such as the indicator of an inclusion that the mesh does not follow.

Gauss points misjudge such a cell's integral by up to a quarter, and along a grid line the errors add up.
These cells take the function's mean over a few hundred points instead, which also keeps its bounds.
"""

from collections.abc import Callable
from functools import cache
from itertools import permutations, product

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import Element
from lrsg_mpi.fem.geometry import chunks, interpolate

_INSET = 1e-3  # of the probes at the corners, so that a jump along a cell's side does not cut it
_JUMP = 0.9  # the share of a cell's range that one gap between its values must span
_LATTICES = {1: (55, (1,)), 2: (55, (1, 34)), 3: (23, (1, 4, 10))}  # points and generator


@cache
def _shape_values(element: Element) -> tuple[Array, Array]:
    """At the probes, and at evenly spread points that do not depend on the order of a cell's nodes."""
    dim, centre = element.dim, element.centre
    probes = np.vstack([centre, centre + (1 - _INSET) * (element.corners - centre)])
    count, generator = _LATTICES[dim]
    # The axes interleave, so that permuting them gives new coordinates.
    lattice = (dim * (np.outer(np.arange(count), generator) % count) + np.arange(dim) + 0.5) / (dim * count)
    if element.is_simplex:
        barycentric = np.diff(np.sort(lattice), prepend=0, append=1)
        spread = [barycentric[:, order] for order in permutations(range(dim + 1), dim)]
    else:
        mirrors = list(product((-0.5, 0.5), repeat=dim))
        spread = [0.5 + lattice[:, order] * signs for order in permutations(range(dim)) for signs in mirrors]
    return element.shape_functions(probes)[0], element.shape_functions(np.vstack(spread))[0]


def average_jumps(
    function: Callable[[Array], Array], values: Array, points: Array, cells: Array, element: Element
) -> Array:
    """`values` (cells, places) of `function` of coordinates, with the mean in the cells where it jumps."""
    probes, spread = _shape_values(element)
    seen = np.hstack([values, function(interpolate(points, cells, probes))])
    varying = np.flatnonzero((seen != seen[:, :1]).any(axis=1) & np.isfinite(seen).all(axis=1))
    ordered = np.sort(seen[varying], axis=1)
    extent = ordered[:, -1] - ordered[:, 0]
    gaps = np.diff(ordered, axis=1).max(axis=1)
    cut = varying[(gaps > _JUMP * extent) & (extent > 1e-9 * np.abs(ordered[:, 0]))]
    averaged = np.array(values)
    for chunk in chunks(len(cut), len(spread)):
        averaged[cut[chunk]] = function(interpolate(points, cells[cut[chunk]], spread)).mean(axis=1)[:, None]
    return averaged
