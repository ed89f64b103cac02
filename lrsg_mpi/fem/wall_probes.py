"""Points on or just off the outer facets, and the other cells that they lie in."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS, Element
from lrsg_mpi.fem.geometry import interpolate
from lrsg_mpi.fem.inverse_map import cells_around
from lrsg_mpi.fem.topology import numbered_blocks, stacked
from lrsg_mpi.fem.walls import Wall

_FEW_FACETS = 1000  # up to here the facets may be long, and each gets several probes
_INSET = 0.02  # of the probes at corners, which find a body that only pokes into another


@dataclass
class Contacts:
    """Probes that lie in a cell other than their own."""

    facets: Array  # among all the walls' facets in turn
    cells: Array
    where: Array


class Prober:
    def __init__(self, points: Array, cells: Mapping[str, Array], walls: list[Wall]) -> None:
        self.origin = points[walls[0].cells[0, 0]]  # differences keep their digits in map coordinates
        self.points, self.cells, self.walls = points - self.origin, cells, walls
        self.corners = stacked(wall.facets[:, : len(ELEMENTS[wall.facet_type].corners)] for wall in walls)
        self.owners = np.concatenate([wall.numbers for wall in walls])
        self.at_node = np.zeros(len(points), dtype=np.int64)  # the one facet that probes a node's corner
        self.at_node[self.corners] = np.arange(len(self.corners))[:, None]

    def contacts(self, beyond: float, facets: Array, slack: float = 1e-9) -> Contacts:
        """The probes lie `beyond` the `facets`, relative to their distance from their cell's centre."""
        numbers, probes = self._probes(beyond, facets, centres_only=False)
        hits = cells_around(self.points, self.cells, probes, slack)
        return self._contacts(numbers[hits.targets], hits.cells, probes[hits.targets])

    def across_gaps(self, beyond: float, facets: Array) -> Contacts:
        """A gap ends at a wall, so only the cells there are searched."""
        numbers, probes = self._probes(beyond, facets, centres_only=True)
        owners = np.unique(self.owners)
        rims = {
            name: block[owners[(owners >= first) & (owners < first + len(block))] - first]
            for name, block, first in numbered_blocks(self.cells)
        }
        hits = cells_around(self.points, rims, probes, 1e-9)
        return self._contacts(numbers[hits.targets], owners[hits.cells], probes[hits.targets])

    def _contacts(self, facets: Array, cells: Array, probes: Array) -> Contacts:
        other = cells != self.owners[facets]
        return Contacts(facets[other], cells[other], probes[other] + self.origin)

    def _probes(self, beyond: float, facets: Array, *, centres_only: bool) -> tuple[Array, Array]:
        wanted = np.zeros(len(self.owners), dtype=bool)
        wanted[facets] = True
        numbers, probes, first = [], [], 0
        for wall in self.walls:
            element, side = ELEMENTS[wall.cell_type], ELEMENTS[wall.facet_type]
            own = first + np.arange(len(wall.cells))
            first += len(own)
            nodes = element.nodes[list(wall.side)]
            for on_facet, chosen in self._spots(side, own, wanted[own])[: 1 if centres_only else None]:
                places = side.shape_functions(on_facet)[0] @ nodes
                # Outwards, all of a facet's probes step the same way, so that none slides round its rim.
                steps = (nodes.mean(axis=0) if beyond > 0 else places) - element.centre
                values = element.shape_functions(places + beyond * steps)[0]
                probes.append(interpolate(self.points, wall.cells[chosen], values).reshape(-1, element.dim))
                numbers.append(np.repeat(own[chosen], len(places)))
        return np.concatenate(numbers), np.concatenate(probes)

    def _spots(self, side: Element, own: Array, wanted: Array) -> list[tuple[Array, Array]]:
        """Places in the reference facet, the centre first, each with a mask of the facets that probe it."""
        few = len(self.corners) <= _FEW_FACETS
        spots = [(side.centre, wanted)]
        if few:
            spots.append((side.quadrature(5 if side.dim == 1 else 2)[0], wanted))
        for index, corner in enumerate(side.corners):
            its_turn = few | (self.at_node[self.corners[own, index]] == own)
            spots.append((corner + _INSET * (side.centre - corner), wanted & its_turn))
        return spots
