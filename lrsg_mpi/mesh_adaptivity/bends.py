"""Whether a mesh's flat facets stand for a curved wall. On rank 0."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.topology import first_equal

_FLAT = np.radians(0.05)  # coordinates in single precision explain less
_SHARPEST = np.radians(61)  # a circle of six facets is still a curve
_EVIDENT, _FEWEST = np.radians(46), 3  # so many bends under this angle are hardly the design's own
_STRAIGHT = 1e-5  # of a facet's size: how far its middle nodes may lie from where its corners put them


def has_bends(grid: Grid) -> bool:
    """Whether any two outer facets meet as those of a curved wall may."""
    return bool((_bends(grid) < _SHARPEST).any())


def stands_for_curve(grid: Grid) -> bool:
    """Whether all outer facets are straight, and evidently follow a curve."""
    for kind, block in grid.outer.items():
        element, nodes = ELEMENTS[kind], grid.points[block] - grid.points[block[:, :1]]
        shapes = ELEMENTS[element.shape.names[0]].shape_functions(element.nodes)[0]
        bulges = np.abs(nodes - shapes @ nodes[:, : shapes.shape[1]]).max(axis=(1, 2))
        if (bulges > _STRAIGHT * np.abs(nodes).max(axis=(1, 2))).any():
            return False
    return np.count_nonzero(_bends(grid) < _EVIDENT) >= _FEWEST


def _bends(grid: Grid) -> Array:
    """The angles by which the wall turns where two facets meet, if it does."""
    joints, inwards = [], []
    for kind, block in grid.outer.items():
        corners = block[:, : len(ELEMENTS[kind].corners)]
        centres = grid.points[corners].mean(axis=1)
        for first in range(corners.shape[1]):
            joint = np.roll(corners, -first, axis=1)[:, : grid.dim - 1]
            inward = centres - grid.points[joint[:, 0]]
            if grid.dim == 3:
                along = _unit(grid.points[joint[:, 1]] - grid.points[joint[:, 0]])
                inward -= along * (inward * along).sum(axis=1, keepdims=True)
            joints.append(joint)
            inwards.append(_unit(inward))
    twins, directions = first_equal(np.concatenate(joints)), np.concatenate(inwards)
    angles = np.arccos(np.clip(-(directions * directions[twins]).sum(axis=1), -1, 1))
    return angles[(twins != np.arange(len(twins))) & (angles > _FLAT)]


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
