"""The outer facets that a `where` picks."""

import math

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.fem.assembly import Places
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.geometry import facet_rule
from lrsg_mpi.fem.grid import Blocks
from lrsg_mpi.problems.field_values import Data, Field

_DIGITS = 12  # of the largest coordinate: a node at 0.30000000000000004 satisfies x <= 0.3
_LOST_SHARE = 0.05  # of the area where the condition holds, past which there is a warning
_GAUSS_POINTS = 5


def picked_facets(where: Field, points: Array, outer: Blocks, data: Data) -> tuple[Blocks, list[str]]:
    """Those at all of whose nodes it holds, and a warning if much of its area is on other facets."""
    rounded = np.round(points, _DIGITS - math.ceil(math.log10(np.abs(points).max())))
    picked, kept, lost = {}, 0.0, 0.0
    for kind, block in outer.items():
        corners = np.eye(block.shape[1])
        at_nodes = _holds(where, points, block, corners, data) | _holds(where, rounded, block, corners, data)
        whole = at_nodes.all(axis=1)
        picked[kind] = block[whole]
        if isinstance(where.formulas[0] if where.formulas else None, Expression):
            cut = block[at_nodes.any(axis=1) & ~whole]
            shapes, weights = facet_rule(points, cut, ELEMENTS[kind], _GAUSS_POINTS)
            lost += (weights * _holds(where, rounded, cut, shapes, data)).sum()
            kept += facet_rule(points, picked[kind], ELEMENTS[kind], 2)[1].sum()
    if not kept or lost <= _LOST_SHARE * (kept + lost):
        return picked, []
    return picked, [
        f"{where.key} picks whole facets only, which make up about {kept / (kept + lost):.0%} of the part "
        "where it holds. Put its limits on nodes, with <= and >=, or refine the mesh."
    ]


def _holds(where: Field, points: Array, facets: Array, shape_values: Array, data: Data) -> Array:
    """(facets, places)."""
    values = where.at(Places(points, facets, shape_values, slice(None), None), data)
    return np.broadcast_to(values != 0, (len(facets), len(shape_values)))
