"""The first-order reference elements of scikit-fem, with their nodes in meshio's order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array

# By Gauss points per axis: the orders of comparable rules on simplices whose weights are all positive.
_SIMPLEX_ORDERS = {"triangle": {2: 2, 3: 4, 4: 6, 5: 8}, "tetra": {2: 2, 3: 5, 4: 6, 5: 7}}
MOST_GAUSS_POINTS = 5


@dataclass(frozen=True)
class Element:
    name: str  # meshio's
    skfem_name: str
    corners: tuple[tuple[int, ...], ...]
    facet_type: str
    facets: tuple[tuple[int, ...], ...]

    @property
    def dim(self) -> int:
        return len(self.corners[0])

    @property
    def size(self) -> int:
        return len(self.corners)

    @property
    def is_simplex(self) -> bool:
        return self.size == self.dim + 1

    @property
    def centre(self) -> Array:
        return np.mean(self.corners, axis=0, keepdims=True)

    @cached_property
    def skfem(self) -> Any:
        import skfem

        return getattr(skfem, self.skfem_name)()

    @cached_property
    def skfem_nodes(self) -> list[int]:
        """scikit-fem's number of each of our nodes."""
        return [self.skfem.doflocs.tolist().index(list(corner)) for corner in self.corners]

    def shape_functions(self, places: Array) -> tuple[Array, Array]:
        """Values (places, nodes) and gradients (places, nodes, dim) at reference places (places, dim)."""
        pairs = [self.skfem.lbasis(np.asarray(places, dtype=float).T, node) for node in self.skfem_nodes]
        values = np.array([value for value, _ in pairs]).T
        gradients = np.array([gradient for _, gradient in pairs]).transpose(2, 0, 1)
        return np.ascontiguousarray(values), np.ascontiguousarray(gradients)

    def quadrature(self, gauss_points: int) -> tuple[Array, Array]:
        """Places (q, dim) and weights (q) of the rule with `gauss_points` per axis, or its simplex peer."""
        from skfem.quadrature import get_quadrature

        order = _SIMPLEX_ORDERS.get(self.name, {}).get(gauss_points, 2 * gauss_points - 1)
        places, weights = get_quadrature(self.skfem.refdom, order)
        return places.T, weights


_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))
ELEMENTS = {
    element.name: element
    for element in (
        Element("line", "ElementLineP1", ((0,), (1,)), "vertex", ((0,), (1,))),
        Element("triangle", "ElementTriP1", ((0, 0), (1, 0), (0, 1)), "line", ((0, 1), (1, 2), (2, 0))),
        Element("quad", "ElementQuad1", _SQUARE, "line", ((0, 1), (1, 2), (2, 3), (3, 0))),
        Element(
            "tetra",
            "ElementTetP1",
            ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
            "triangle",
            ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)),
        ),
        Element(
            "hexahedron",
            "ElementHex1",
            tuple((x, y, z) for z in (0, 1) for x, y in _SQUARE),
            "quad",
            ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
        ),
    )
}
DIMENSIONS = {"vertex": 0} | {name: element.dim for name, element in ELEMENTS.items()}
SIZES = {"vertex": 1} | {name: element.size for name, element in ELEMENTS.items()}
