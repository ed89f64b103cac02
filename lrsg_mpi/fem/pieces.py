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
_LATTICES = {1: (8, [1]), 2: (13, [1, 8]), 3: (14, [1, 3, 5])}  # points and generator
_IRRATIONAL = np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])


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
        return self._mapped(points, nodes, self.places, _rule(self.element.dim)[1])

    def shifted_rule(self, points: Array, nodes: Array, positions: Array) -> tuple[Array, Array, Array]:
        """Likewise on a lattice that each piece shifts by its `positions`, its centre over its width.

        A jump along a row of pieces then errs differently in each, so that the errors cancel.
        """
        dim = self.element.dim
        count, generator = _LATTICES[dim]
        shifts = positions @ _IRRATIONAL[: positions.shape[1], :dim]
        inner = (np.outer(np.arange(count), generator) / count + shifts[:, None]) % 1
        places = self.origins[:, None] + self.side * inner.clip(_INSET, 1 - _INSET)
        return self._mapped(points, nodes, places, np.full(count, 1 / count))

    def _mapped(
        self, points: Array, nodes: Array, places: Array, shares: Array
    ) -> tuple[Array, Array, Array]:
        element, shape = self.element, places.shape[:2]
        cube, corners = ELEMENTS[_CUBES[element.dim]], _corners(element)
        blend, slopes = cube.shape_functions(places.reshape(-1, element.dim))
        values, gradients = element.shape_functions(blend @ corners)
        values, own = values.reshape(*shape, -1), points[nodes[self.cells]]
        used = np.count_nonzero(shares)  # the places with a weight come first
        slopes, gradients = (part.reshape(*shape, -1, element.dim)[:, :used] for part in (slopes, gradients))
        tangents = (own - own[:, :1]).swapaxes(1, 2)[:, None] @ gradients @ (corners.T @ slopes)
        weights = np.zeros(shape)
        weights[:, :used] = np.sqrt(np.abs(np.linalg.det(tangents.swapaxes(2, 3) @ tangents)))
        return values @ own, weights * shares * self.side**element.dim, values
