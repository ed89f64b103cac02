"""Pieces of cells or facets that can be halved again and again, for adaptive quadrature.

Every reference cell is the image of a unit cube, whose corners may coincide. A piece is a cube in that.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS, Element

_CUBES = {1: "line", 2: "quad", 3: "hexahedron"}
# The corner that each corner of the cube goes to.
_COLLAPSED = {
    "triangle": [0, 1, 2, 2],
    "tetra": [0, 1, 2, 2, 3, 3, 3, 3],
    "wedge": [0, 1, 2, 2, 3, 4, 5, 5],
    "pyramid": [0, 1, 2, 3, 4, 4, 4, 4],
}
_INSET = 1e-7  # of the corners, so that a jump along a piece's side does not cut it


@cache
def _rule(dim: int) -> tuple[Array, Array]:
    """Gauss points, and then the corners with no weight."""
    places, weights = ELEMENTS[_CUBES[dim]].quadrature(2)
    corners = np.array(list(product((_INSET, 1 - _INSET), repeat=dim)))
    return np.vstack([places, corners]), np.pad(weights, (0, len(corners)))


def _corners(element: Element) -> Array:
    """Where the cube's corners go in the reference cell."""
    return np.array(element.corners, dtype=float)[_COLLAPSED.get(element.shape.names[0], slice(None))]


def in_cube(element: Element, places: Array) -> Array:
    """The places in the unit cube that go to these inner places of the reference cell."""
    cube, corners = ELEMENTS[_CUBES[element.dim]], _corners(element)
    found = np.full(places.shape, 0.5)
    for _ in range(2 * element.dim):  # the map is triangular, so Newton's method settles an axis a step
        blend, slopes = cube.shape_functions(found)
        found += (np.linalg.pinv(corners.T @ slopes) @ (places - blend @ corners)[..., None])[..., 0]
    return found


@dataclass(frozen=True)
class Pieces:
    element: Element
    cells: Array  # the cell of each
    origins: Array  # (pieces, dim) in the unit cube
    side: float

    @classmethod
    def whole(cls, element: Element, cells: Array) -> "Pieces":
        return cls(element, cells, np.zeros((len(cells), element.dim)), 1.0)

    def chosen(self, which: Array | slice) -> "Pieces":
        return replace(self, cells=self.cells[which], origins=self.origins[which])

    def halved(self) -> "Pieces":
        """A piece's children follow each other."""
        steps = np.array(list(product((0, self.side / 2), repeat=self.element.dim)))
        origins = (self.origins[:, None] + steps).reshape(-1, self.element.dim)
        return Pieces(self.element, np.repeat(self.cells, len(steps)), origins, self.side / 2)

    @property
    def places(self) -> Array:
        """Of the rule, in the unit cube: (pieces, places, dim)."""
        return self.origins[:, None] + self.side * _rule(self.element.dim)[0]

    def rule(self, points: Array, nodes: Array) -> tuple[Array, Array, Array]:
        """Coordinates, weights and shape values at `places`. `nodes` has a row for each of all cells."""
        element, places = self.element, self.places
        cube, shape = ELEMENTS[_CUBES[element.dim]], places.shape[:2]
        corners = _corners(element)
        blend, slopes = cube.shape_functions(places.reshape(-1, element.dim))
        values, gradients = element.shape_functions(blend @ corners)
        values = values.reshape(*shape, -1)
        own = points[nodes[self.cells]]
        offsets = (own - own[:, :1]).swapaxes(1, 2)[:, None]
        tangents = offsets @ (gradients @ (corners.T @ slopes)).reshape(*values.shape, element.dim)
        sizes = np.sqrt(np.abs(np.linalg.det(tangents.swapaxes(2, 3) @ tangents)))
        return values @ own, sizes * _rule(element.dim)[1] * self.side**element.dim, values
