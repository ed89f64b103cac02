"""Triangles to draw a field on: a 2D mesh's own, or those of a plane cut through a 3D one."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import ELEMENTS

AXES = "xyz"
# With a tetrahedron's corners ordered from below the plane to above it: by the number below, the triangles
# of the cut, each as three edges.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


@dataclass(frozen=True)
class Section:
    """Each vertex lies on an edge of the mesh, at `share` of the way between the two nodes in `ends`."""

    triangles: Array
    ends: Array
    share: Array
    axes: tuple[int, int]
    label: str

    def values(self, field: Array) -> Array:
        return (1 - self.share) * field[self.ends[:, 0]] + self.share * field[self.ends[:, 1]]


def _simplices(cells: Mapping[str, Array], corners: int) -> Array:
    return np.concatenate(
        [block[:, ELEMENTS[kind].simplices].reshape(-1, corners) for kind, block in cells.items()]
    )


def whole(cells: Mapping[str, Array]) -> Section:
    nodes, vertices = np.unique(_simplices(cells, 3), return_inverse=True)
    return Section(vertices.reshape(-1, 3), np.column_stack([nodes, nodes]), np.zeros(len(nodes)), (0, 1), "")


def cut(points: Array, cells: Mapping[str, Array], axis: int, position: float) -> Section:
    """The section where coordinate `axis` equals `position`."""
    low, high = points[:, axis].min(), points[:, axis].max()

    def crossing(shift: float) -> tuple[Array, Array]:
        height = points[:, axis] - position - shift * (high - low)
        crossed = {kind: block[np.ptp(np.sign(height)[block], axis=1) > 0] for kind, block in cells.items()}
        return height, _simplices(crossed, 4)

    # Moved slightly, the plane meets no node. On a face of the body, it moves to the side with more cells.
    height, tetrahedra = max(crossing(1e-7), crossing(-1e-7), key=lambda found: len(found[1]))
    if not len(tetrahedra):
        raise InputError(
            f"The plane {AXES[axis]} = {position:g} misses the mesh, which spans {low:g} to {high:g}. "
            "Choose another with --slice."
        )
    tetrahedra = np.take_along_axis(tetrahedra, np.argsort(height[tetrahedra], axis=1), axis=1)
    count = (height[tetrahedra] < 0).sum(axis=1)
    edges = np.concatenate([tetrahedra[count == n][:, _CUTS[n]].reshape(-1, 2) for n in _CUTS])
    ends, vertices = np.unique(edges, axis=0, return_inverse=True)
    share = height[ends[:, 0]] / (height[ends[:, 0]] - height[ends[:, 1]])
    first, second = (other for other in range(3) if other != axis)
    return Section(vertices.reshape(-1, 3), ends, share, (first, second), f"{AXES[axis]} = {position:.6g}")


def middle_cut(points: Array, cells: Mapping[str, Array]) -> Section:
    """Across the middle of the shortest axis, which shows most of the body."""
    axis = 2 - int(np.argmin(np.ptp(points, axis=0)[::-1] * [1, 1.001, 1.002]))
    return cut(points, cells, axis, (points[:, axis].min() + points[:, axis].max()) / 2)
