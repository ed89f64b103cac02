"""Triangles to draw a field on: a 2D mesh's own, or those of a 3D one's surface or of a plane cut."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import ELEMENTS, Element
from lrsg_mpi.fem.walls import find_walls

AXES = "xyz"
# With a tetrahedron's corners ordered from below the plane to above it: by the number below, the triangles
# of the cut, each as three edges.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
# A field is linear in a simplex. So the cells of a coarse mesh, where it is not, are halved a few times.
_MOST_HALVINGS, _MOST_SIMPLICES = 3, 40_000


@dataclass(frozen=True)
class Section:
    """`triangles` number the rows of `weights`, which interpolates from the mesh's nodes."""

    triangles: Array
    weights: sp.csr_matrix
    axes: tuple[int, int] = (0, 1)
    plane: tuple[int, float] | None = None  # the axis and the position of a cut

    def values(self, field: Array) -> Array:
        return self.weights @ field

    @property
    def label(self) -> str:
        return f"{AXES[self.plane[0]]} = {self.plane[1]:.9g}" if self.plane else ""


@cache
def _halved(element: Element, halvings: int) -> tuple[Array, Array]:
    """Small simplices that fill the element, and its shape functions at their vertices."""
    shape = ELEMENTS["triangle" if element.dim == 2 else "tetra"].shape
    corners = element.nodes[element.simplices]
    for _ in range(halvings):
        lattice = np.stack([corners[:, span].mean(axis=1) for span in shape.spans], axis=1)
        corners = lattice[:, shape.children[shape.names[0]]].reshape(-1, *corners.shape[1:])
    places, simplices = np.unique(corners.reshape(-1, element.dim), axis=0, return_inverse=True)
    return simplices.reshape(len(corners), -1), element.shape_functions(places)[0]


def _simplices(cells: Mapping[str, Array], nodes: int) -> tuple[Array, sp.csr_matrix]:
    """Simplices that fill the cells, and the matrix from the nodes to their vertices."""
    elements = [ELEMENTS[kind] for kind in cells]
    count = sum(len(ELEMENTS[kind].simplices) * len(block) for kind, block in cells.items())
    halvings = int(np.clip(np.log2(_MOST_SIMPLICES / count) // elements[0].dim, 0, _MOST_HALVINGS))
    pairs, size = list(zip(elements, cells.values(), strict=True)), elements[0].dim + 1
    if not halvings or all(element.is_affine for element in elements):
        whole = np.concatenate([block[:, element.simplices].reshape(-1, size) for element, block in pairs])
        used, vertices = np.unique(whole, return_inverse=True)
        return vertices.reshape(-1, size), sp.identity(nodes, format="csr")[used]
    parts, matrices, first = [], [], 0
    for element, block in pairs:
        simplices, shapes = _halved(element, halvings)
        starts = first + len(shapes) * np.arange(len(block))
        parts.append((starts[:, None, None] + simplices).reshape(-1, size))
        matrices.append(
            sp.kron(sp.identity(len(block)), shapes) @ sp.identity(nodes, format="csr")[block.ravel()]
        )
        first += len(shapes) * len(block)
    weights = sp.vstack(matrices, format="csr")
    # Neighbours share the vertices at which an arbitrary field has the same value.
    keys = np.round(weights @ np.random.default_rng(0).random(nodes), 13)
    _, kept, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return numbers[np.concatenate(parts)], weights[kept]


def whole(points: Array, cells: Mapping[str, Array]) -> Section:
    """Of a 2D mesh."""
    return Section(*_simplices(cells, len(points)))


def surface(points: Array, cells: Mapping[str, Array]) -> Section:
    """Of a 3D mesh."""
    return Section(*_simplices(find_walls(cells, len(points)).blocks(), len(points)))


def cut(points: Array, cells: Mapping[str, Array], axis: int, position: float) -> Section:
    """The section where coordinate `axis` equals `position`."""
    low, high = points[:, axis].min(), points[:, axis].max()

    def crossing(shift: float) -> tuple[Array, dict[str, Array]]:
        height = points[:, axis] - position - shift * (high - low)
        crossed = {kind: block[np.ptp(np.sign(height)[block], axis=1) > 0] for kind, block in cells.items()}
        return height, {kind: block for kind, block in crossed.items() if len(block)}

    # Moved slightly, the plane meets no node. On a face of the body, it moves to the side with more cells.
    height, crossed = max(crossing(1e-7), crossing(-1e-7), key=lambda found: sum(map(len, found[1].values())))
    if not crossed:
        raise InputError(
            f"The plane {AXES[axis]} = {position:g} misses the mesh, which spans {low:g} to {high:g}. "
            "Choose another with --slice."
        )
    tetrahedra, weights = _simplices(crossed, len(points))
    height = weights @ height
    tetrahedra = np.take_along_axis(tetrahedra, np.argsort(height[tetrahedra], axis=1), axis=1)
    count = (height[tetrahedra] < 0).sum(axis=1)
    edges = np.concatenate([tetrahedra[count == n][:, _CUTS[n]].reshape(-1, 2) for n in _CUTS])
    ends, vertices = np.unique(edges, axis=0, return_inverse=True)
    share = height[ends[:, 0]] / (height[ends[:, 0]] - height[ends[:, 1]])
    weights = sp.diags(1 - share) @ weights[ends[:, 0]] + sp.diags(share) @ weights[ends[:, 1]]
    first, second = (other for other in range(3) if other != axis)
    return Section(vertices.reshape(-1, 3), weights, (first, second), (axis, position))


def middle_cut(points: Array, cells: Mapping[str, Array]) -> Section:
    """Across the middle of the shortest axis, which shows most of the body."""
    axis = 2 - int(np.argmin(np.ptp(points, axis=0)[::-1] * [1, 1.001, 1.002]))
    middle = (points[:, axis].min() + points[:, axis].max()) / 2
    corners = np.concatenate([points[block, axis].ravel() for block in cells.values()])
    try:
        return cut(points, cells, axis, middle)
    except InputError:  # it passes between two bodies
        return cut(points, cells, axis, corners[np.abs(corners - middle).argmin()])
