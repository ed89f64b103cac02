"""Many places in each cell or facet, at which data is compared with what its nodes show."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.assembly import Places
from lrsg_mpi.fem.elements import ELEMENTS, Element
from lrsg_mpi.fem.geometry import cell_rule, chunks, facet_rule
from lrsg_mpi.fem.grid import Blocks, Grid, numbered_blocks

_BUDGET = {1: 40_000, 2: 200_000, 3: 300_000}  # of places, by the dimension of what is probed
_FEWEST = 8  # in a cell
_INSET = 1e-6  # of the nodes towards the centre, so that a jump along a cell's side is not in the cell
_ROOTS = {1: 1.618033988749895, 2: 1.324717957244746, 3: 1.220744084605759}  # of x^(d+1) = x + 1


@dataclass
class Probes(Places):
    """The places are the nodes, then those of the halved mesh, then evenly spread ones."""

    cell_numbers: Array  # for facets, those of the cells beside them
    sizes: Array  # of the cells or facets
    first_spread: int

    @cached_property
    def coordinates(self) -> Array:
        """(cells, places, dim). Summing differences keeps a plane wall exactly plane."""
        nodes = self.points[self.nodes]
        return nodes[:, :1] + self.shape_values @ (nodes - nodes[:, :1])


def probes_of(grid: Grid, blocks: Blocks, fields: int = 1, *, inset: bool = True) -> Iterator[Probes]:
    """Runs of the grid's cells, or of facets. The number of `fields` share the budget."""
    total = sum(map(len, blocks.values()))
    for name, block, first in numbered_blocks(blocks):
        if name == "vertex" or not len(block) or (element := ELEMENTS[name]).dim < grid.dim - 1:
            continue
        count = max(_BUDGET[element.dim] // (total * fields), _FEWEST)
        shapes, first_spread = _shape_values(element, 1 << (count.bit_length() - 1), _INSET * inset)
        if element.dim == grid.dim:
            owners, weights = first + np.arange(len(block)), cell_rule(grid.points, block, element, 1)[1]
        else:
            owners, weights = grid.cells_beside(block), facet_rule(grid.points, block, element, 2)[1]
        sizes = weights.reshape(len(block), -1).sum(axis=1)
        for run in chunks(len(block), len(shapes)):
            yield Probes(grid.points, block[run], shapes, owners[run], None, sizes[run], first_spread)


@lru_cache(maxsize=16)
def _shape_values(element: Element, count: int, inset: float) -> tuple[Array, int]:
    nodes, dim = element.nodes, element.dim
    halved = np.unique((nodes[:, None] + nodes).reshape(-1, dim) / 2, axis=0)
    lattice = np.vstack([nodes, halved])
    # Irrational steps, with which no period of the data falls in.
    cube = (0.5 + np.arange(1, count + 1)[:, None] * _ROOTS[dim] ** -np.arange(1.0, dim + 1)) % 1
    simplices = np.array(element.shape.simplices)
    corners = np.array(element.corners)[simplices[np.arange(count) % len(simplices)]]
    spread = np.einsum("pk,pkd->pd", np.diff(np.sort(cube), prepend=0, append=1), corners)
    places = np.vstack([lattice + inset * (element.centre - lattice), spread])
    return element.shape_functions(places)[0], len(lattice)
