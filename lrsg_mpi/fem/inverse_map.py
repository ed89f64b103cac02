"""From points in space back to cells, and to places in their reference cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS, Element, of_order
from lrsg_mpi.fem.geometry import map_gradients
from lrsg_mpi.fem.point_tree import PointTree
from lrsg_mpi.fem.topology import numbered_blocks

_NEWTON_STEPS = 25
_SETTLED = 1e-9  # a step after which Newton's method leaves only rounding
_BULGE = 0.25  # how far a curved cell may leave the box of its nodes, relative to the box
_REACH = 0.5  # how far an iterate may leave the reference cell; further out, the map may fold


@dataclass
class Hits:
    """Pairs of a point and a cell."""

    targets: Array
    cells: Array
    places: Array  # (pairs, dim) in the reference cell
    depths: Array  # positive inside the cell, 0 on its sides

    @classmethod
    def joined(cls, parts: Sequence["Hits"], dim: int) -> "Hits":
        every = [cls(np.empty(0, int), np.empty(0, int), np.empty((0, dim)), np.empty(0)), *parts]
        return cls(
            *(np.concatenate(arrays) for arrays in zip(*(vars(p).values() for p in every), strict=True))
        )

    def only(self, chosen: Array) -> "Hits":
        return Hits(self.targets[chosen], self.cells[chosen], self.places[chosen], self.depths[chosen])

    def best(self) -> "Hits":
        """The deepest pair of each point."""
        order = np.lexsort((-self.depths, self.targets))
        return self.only(order[np.diff(self.targets[order], prepend=-1) != 0])


def cells_around(points: Array, cells: Mapping[str, Array], targets: Array, slack: float) -> Hits:
    """Every cell that holds one of the `targets`, or misses it by less than `slack` of its size."""
    parts = []
    if len(targets):
        tree = PointTree(targets)
        for name, block, first in numbered_blocks(cells):
            element = ELEMENTS[name]
            stretch = _BULGE * (element.order - 1) + 8 * max(slack, 0.0)
            for rows, near in tree.pairs(points, block, stretch):
                places, depths = _inverted(element, points, block[rows], targets[near])
                parts.append(Hits(near, first + rows, places, depths).only(depths >= -slack))
    return Hits.joined(parts, points.shape[1])


def _inverted(element: Element, points: Array, cells: Array, targets: Array) -> tuple[Array, Array]:
    if element.is_affine:
        reference = element.shape_functions(element.centre)[1]
        gradients = map_gradients(
            np.ascontiguousarray(points, dtype=float), cells.astype(np.int32), reference
        )[1]
        places = np.einsum("ckd,cd->ck", gradients[:, 0, 1:], targets - points[cells[:, 0]])
        return places, np.minimum(places.min(axis=1), 1 - places.sum(axis=1))
    places, settled = nearest_places(element, points[cells] - targets[:, None])
    return places, np.where(settled, depths_in(element, places), -np.inf)


def depths_in(element: Element, places: Array) -> Array:
    """The least first-order shape function, which is negative just where a place is outside the cell."""
    return ELEMENTS[of_order(element.name, 1) or element.name].shape_functions(places)[0].min(axis=1)


def nearest_places(element: Element, nodes: Array) -> tuple[Array, Array]:
    """Where the map of each cell or facet (n, size, dim) is nearest to the origin, and if that settled."""
    places = np.repeat(element.centre, len(nodes), axis=0)
    settled = np.zeros(len(nodes), dtype=bool)
    active = np.arange(len(nodes))
    for _ in range(_NEWTON_STEPS):
        values, gradients = element.shape_functions(places[active])
        own = nodes[active]
        steps = _least_squares(own.transpose(0, 2, 1) @ gradients, np.einsum("ck,ckd->cd", values, own))
        moved = np.clip(places[active] - steps, -_REACH, 1 + _REACH)
        settled[active] = np.abs(steps).max(axis=1) < _SETTLED
        going = np.abs(moved - places[active]).max(axis=1) >= _SETTLED
        places[active] = moved
        active = active[going]
        if not len(active):
            break
    else:
        # At a singular corner, such as a quarter-point cell's, the convergence is only linear.
        settled[active] = np.abs(steps[going]).max(axis=1) < 1e-6
    return places, settled


def _least_squares(jacobians: Array, misses: Array) -> Array:
    if jacobians.shape[1] != jacobians.shape[2]:
        misses = np.einsum("cde,cd->ce", jacobians, misses)
        jacobians = jacobians.transpose(0, 2, 1) @ jacobians
    try:
        return np.linalg.solve(jacobians, misses[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(jacobians) @ misses[:, :, None])[:, :, 0]
