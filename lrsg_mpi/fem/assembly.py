"""One process's rows of several matrices that share a pattern, filled in one pass over its cells."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS, Element
from lrsg_mpi.fem.geometry import chunks, interpolate, map_gradients
from lrsg_mpi.fem.grid import Blocks, numbered_blocks
from lrsg_mpi.fem.partition import Part
from lrsg_mpi.fem.topology import neighbours, stacked
from lrsg_mpi.kernels.jit import kernel


@dataclass
class Places:
    """The same few reference places in each of several cells or facets."""

    points: Array
    nodes: Array  # (cells, nodes)
    shape_values: Array  # (places, nodes)
    cell_numbers: Array | slice
    element: Element | None  # where the places are quadrature points

    @cached_property
    def coordinates(self) -> Array:
        """(cells, places, dim)"""
        return interpolate(self.points, self.nodes, self.shape_values)


@dataclass
class CellChunk(Places):
    """Quadrature points in a run of cells."""

    weights: Array  # (cells, places)
    gradients: Array  # (cells, places, nodes, dim); one place on simplices, where they are constant

    @property
    def is_simplex(self) -> bool:
        return self.gradients.shape[1] == 1

    def mean(self, values: Array) -> Array:
        """The mean over each cell of `values` (cells or 1, places or 1)."""
        return (self.weights * values).sum(axis=1) / self.weights.sum(axis=1)


def cell_chunks(points: Array, cells: Blocks, gauss_points: int) -> Iterator[CellChunk]:
    for name, block, first in numbered_blocks(cells):
        element = ELEMENTS[name]
        places, weights = element.quadrature(gauss_points)
        values, reference = element.shape_functions(places)
        for chunk in chunks(len(block), len(weights)):
            nodes = block[chunk]
            determinants, gradients, _ = map_gradients(
                points, nodes, reference[: 1 if element.is_simplex else None]
            )
            numbers = slice(first + chunk.start, first + chunk.stop)
            yield CellChunk(
                points, nodes, values, numbers, element, np.abs(determinants) * weights, gradients
            )


class Assembly:
    """`values[:, l]` is matrix l. Its columns at fixed nodes, times their values, leave `loads[l]`."""

    def __init__(self, part: Part, terms: int, fixed_values: Array) -> None:
        self.part, self.fixed_values = part, fixed_values
        self.indptr, self._columns = neighbours(stacked(part.cells.values()), part.rows, part.unknowns)
        self.values = np.zeros((len(self._columns), terms))
        self.loads = np.zeros((terms, len(part.nodes)))  # complete at the owned nodes only

    @property
    def indices(self) -> Array:
        return self.part.numbers[self._columns]

    def add(self, nodes: Array, test: Array, trial: Array, weights: Array) -> None:
        """Add `sum_q weights[c, q, l] test[c, q, i] . trial[c, q, j]` to entry (i, j) of matrix l."""
        test, trial, weights = (np.ascontiguousarray(array) for array in (test, trial, weights))
        pattern = self.indptr, self._columns, self.part.rows.start, self.part.unknowns
        _add_entries(*pattern, nodes, test, trial, weights, self.fixed_values, self.values, self.loads)


def add_load(load: Array, nodes: Array, test: Array, weights: Array) -> None:
    """Add `sum_q weights[c, q] test[c, q, i]` at each cell's node i. `test` may be the same for all cells."""
    shares = weights @ test if test.ndim == 2 else np.einsum("cq,cqk->ck", weights, test)
    np.add.at(load, nodes.ravel(), shares.ravel())


def streamline_weights(chunk: CellChunk, wind: Array, diffusion: Array) -> Array:
    """Each cell's `h / (2 |w|) (1 - 1 / Pe)`, or 0 where its Peclet number `|w| h / (2 a)` is at most 1.

    `wind` (cells, dim) and `diffusion` (cells) are means; h is the cell's length along the wind.
    """
    rate = np.abs(np.einsum("ckd,cd->ck", chunk.gradients.mean(axis=1), wind)).sum(axis=1)  # 2 |w| / h
    squared_speed = np.square(wind).sum(axis=1)
    unresolved = squared_speed > (1 + 1e-12) * rate * diffusion
    weights = np.zeros(len(rate))
    weights[unresolved] = 1 / rate[unresolved] - diffusion[unresolved] / squared_speed[unresolved]
    return weights


@kernel
def _add_entries(
    indptr: Array,
    columns: Array,
    first_row: int,
    unknowns: int,
    nodes: Array,
    test: Array,
    trial: Array,
    weights: Array,
    fixed_values: Array,
    values: Array,
    loads: Array,
) -> None:
    cells, places, size, dim = test.shape
    terms = weights.shape[2]
    for cell in range(cells):
        for i in range(size):
            node = nodes[cell, i]
            row = node - first_row
            if row < 0 or row >= len(indptr) - 1:
                continue
            own = columns[indptr[row] : indptr[row + 1]]
            for j in range(size):
                column = nodes[cell, j]
                if column >= unknowns and fixed_values[column] == 0:
                    continue
                entry = indptr[row]
                for k in range(len(own)):  # rows are short, and counting has no branch to mispredict
                    entry += own[k] < column
                for place in range(places):
                    product = 0.0
                    for axis in range(dim):
                        product += test[cell, place, i, axis] * trial[cell, place, j, axis]
                    if column < unknowns:
                        for term in range(terms):
                            values[entry, term] += product * weights[cell, place, term]
                    else:
                        for term in range(terms):
                            loads[term, node] -= product * weights[cell, place, term] * fixed_values[column]
