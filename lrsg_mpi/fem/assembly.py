"""One process's rows of several matrices that share a pattern, filled in one pass over its cells."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS, Element
from lrsg_mpi.fem.geometry import chunks, interpolate, map_gradients
from lrsg_mpi.fem.grid import Blocks, numbered_blocks
from lrsg_mpi.fem.space import Space
from lrsg_mpi.fem.topology import neighbours, stacked
from lrsg_mpi.kernels.jit import kernel
from lrsg_mpi.linalg.blocks import allocate
from lrsg_mpi.progress import pulse

# Times the sum of the shape functions' squared gradients, it bounds |laplace u|^2 / |grad u|^2 in a cell.
_INVERSE_ESTIMATE = 2.5


@dataclass
class Places:
    """The same few reference places in each of several cells or facets."""

    points: Array
    nodes: Array  # (cells, nodes)
    shape_values: Array  # (places, nodes)
    cell_numbers: Array | slice
    element: Element | None  # where the places are quadrature points
    facet_numbers: slice | None = field(default=None, kw_only=True)  # within their part of the boundary

    @cached_property
    def coordinates(self) -> Array:
        """(cells, places, dim)"""
        return interpolate(self.points, self.nodes, self.shape_values)


@dataclass
class CellChunk(Places):
    """Quadrature points in a run of cells."""

    weights: Array  # (cells, places)
    gradients: Array  # (cells, places, nodes, dim); one place in affine cells, where they are constant

    @property
    def is_affine(self) -> bool:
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
                points, nodes, reference[: 1 if element.is_affine else None]
            )
            numbers = slice(first + chunk.start, first + chunk.stop)
            yield CellChunk(
                points, nodes, values, numbers, element, np.abs(determinants) * weights, gradients
            )
            pulse(chunk.stop / len(block))


class Assembly:
    """`values[places, l]` is matrix l, in the space's rows and the columns of its unknowns.

    `targets` are the places too, but -1 for an entry that need not be filled, as its mirror image is.
    """

    def __init__(
        self, space: Space, matrices: int, pattern: tuple[Array, Array] | None = None, *, folded: bool = False
    ) -> None:
        """`pattern` spares the search for `indptr` and `columns`, which are local nodes.

        Symmetric matrices may be `folded`. Otherwise each entry's place is its number.
        """
        self.space = space
        self.indptr, self.columns = pattern or neighbours(
            stacked(space.cells.values()), space.rows, space.unknowns
        )
        self.places, self.targets = (np.empty(len(self.columns), dtype) for dtype in (np.uint32, np.int32))
        count = _place_entries(self.indptr, self.columns, space.rows.start, folded, self.places, self.targets)
        self.values = allocate(int(count), matrices)

    @property
    def indices(self) -> Array:
        """The global number of each entry's column."""
        numbers = self.space.numbers[: self.space.unknowns]
        if len(numbers) and numbers[-1] - numbers[0] == len(numbers) - 1:  # one run, as in a box's layers
            return self.columns + numbers[:1]
        return numbers[self.columns]

    def add(self, nodes: Array, test: Array, trial: Array, weights: Array, first: int) -> int:
        """Add `sum_q weights[c, q, l] test[c, q, i] . trial[c, q, j]` to entry (i, j) of matrix first + l.

        Returns how many pairs of nodes share no cell, and so have no entry.
        """
        test, trial, weights = (np.require(array, float, ["C", "W"]) for array in (test, trial, weights))
        pattern = self.indptr, self.columns, self.targets, self.space.rows.start, self.space.unknowns
        return int(_add_entries(*pattern, nodes, test, trial, weights, first, self.values))

    def applied(self, vector: Array) -> Array:
        """Each matrix times a vector on the local nodes: (rows, matrices)."""
        sums = vector[self.columns], self.places, self.indptr
        return sp.csr_matrix(sums, shape=(len(self.space.rows), len(self.values))) @ self.values

    def applied_from_left(self, vector: Array) -> Array:
        """A vector on the rows times each matrix: (unknowns, matrices)."""
        sums = np.repeat(vector, np.diff(self.indptr)), (self.columns, self.places)
        return sp.csr_matrix(sums, shape=(self.space.unknowns, len(self.values))) @ self.values


def add_loads(loads: Array, nodes: Array, test: Array, weights: Array, first: int) -> None:
    """Add `sum_q weights[c, q, l] test[c, q, i]` to column first + l at each cell's node i, unless it is -1.

    `test` may be (places, nodes), the same for all cells.
    """
    test, weights = (np.require(array, float, ["C", "W"]) for array in (test, weights))
    _add_loads(nodes, test if test.ndim == 3 else test[None], weights, first, loads)


def streamline_weights(chunk: CellChunk, wind: Array, diffusion: Array) -> Array:
    """Each cell's `h / (2 |w|) (1 - 1 / Pe)`, or 0 where its Peclet number `|w| h / (2 a)` is at most 1.

    `wind` (cells, dim) and `diffusion` (cells) are means. h is the cell's length along the wind, divided
    by the element's order.
    """
    element = chunk.element
    assert element is not None
    gradients = chunk.gradients.mean(axis=1)
    if element.order > 1:  # the length is that of the cell between its corners
        corners = np.ascontiguousarray(chunk.nodes[:, : len(element.corners)])
        reference = ELEMENTS[element.shape.names[0]].shape_functions(element.centre)[1]
        gradients = element.order * map_gradients(chunk.points, corners, reference)[1][:, 0]
    rate = np.abs(np.einsum("ckd,cd->ck", gradients, wind)).sum(axis=1)  # 2 |w| / h
    squared_speed = np.square(wind).sum(axis=1)
    unresolved = squared_speed > (1 + 1e-12) * rate * diffusion
    weights = np.zeros(len(rate))
    weights[unresolved] = 1 / rate[unresolved] - diffusion[unresolved] / squared_speed[unresolved]
    return weights


def leaning_gradients(chunk: CellChunk, leaning: Array, reach: Array) -> Array:
    """What diffusion is tested with, in place of `chunk.gradients`, where second-order cells lean upwind.

    The `leaning` part (cells, places, nodes) of a test function must meet `-div(a grad u)` too, or the order
    is lost. That is taken as the divergence of the flux's fit by the shape functions, which is linear in the
    flux at the places. `reach` is each cell's streamline weight times its diffusion. Where that is large
    beside a thin cell, the term is weakened to keep the form coercive.
    """
    weights = chunk.weights[:, :, None]
    roughness = _INVERSE_ESTIMATE * chunk.mean(np.square(chunk.gradients).sum(axis=(2, 3)))
    share = np.maximum(reach * roughness / 2, 1) ** -0.5
    cells, places, nodes, dim = chunk.gradients.shape
    moments = (share[:, None, None] * weights * leaning).swapaxes(1, 2) @ chunk.gradients.reshape(
        cells, places, -1
    )
    fitted = np.linalg.pinv(chunk.shape_values).T @ moments.reshape(cells, nodes, nodes, dim)
    return chunk.gradients - fitted.swapaxes(1, 2) / weights[..., None]


@kernel
def _place_entries(
    indptr: Array, columns: Array, first_row: int, folded: bool, places: Array, targets: Array
) -> int:
    count = 0
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            other = columns[entry] - first_row
            if folded and 0 <= other < row:
                mirror = indptr[other + 1] - 1
                while mirror > indptr[other] and columns[mirror] != row + first_row:
                    mirror -= 1
                places[entry], targets[entry] = places[mirror], -1
            else:
                places[entry] = targets[entry] = count
                count += 1
    return count


@kernel
def _add_entries(
    indptr: Array,
    columns: Array,
    targets: Array,
    first_row: int,
    unknowns: int,
    nodes: Array,
    test: Array,
    trial: Array,
    weights: Array,
    first: int,
    values: Array,
) -> int:
    cells, places, size, dim = test.shape
    matrices, missing = weights.shape[2], 0
    for cell in range(cells):
        for i in range(size):
            row = nodes[cell, i] - first_row
            if row < 0 or row >= len(indptr) - 1:
                continue
            own = columns[indptr[row] : indptr[row + 1]]
            for j in range(size):
                column = nodes[cell, j]
                if column >= unknowns:
                    continue
                before = 0
                for k in range(len(own)):  # rows are short, and counting has no branch to mispredict
                    before += own[k] < column
                if before == len(own) or own[before] != column:
                    missing += 1
                    continue
                if targets[indptr[row] + before] < 0:
                    continue
                target = values[targets[indptr[row] + before], first:]
                # Four places at a time, since the loop over the matrices is too short to pay for its start.
                for q in range(0, places - 3, 4):
                    a = b = c = d = 0.0
                    for axis in range(dim):
                        a += test[cell, q, i, axis] * trial[cell, q, j, axis]
                        b += test[cell, q + 1, i, axis] * trial[cell, q + 1, j, axis]
                        c += test[cell, q + 2, i, axis] * trial[cell, q + 2, j, axis]
                        d += test[cell, q + 3, i, axis] * trial[cell, q + 3, j, axis]
                    for m in range(matrices):
                        first_two = a * weights[cell, q, m] + b * weights[cell, q + 1, m]
                        target[m] += first_two + (c * weights[cell, q + 2, m] + d * weights[cell, q + 3, m])
                for place in range(places - places % 4, places):
                    product = 0.0
                    for axis in range(dim):
                        product += test[cell, place, i, axis] * trial[cell, place, j, axis]
                    for matrix in range(matrices):
                        target[matrix] += product * weights[cell, place, matrix]
    return missing


@kernel
def _add_loads(nodes: Array, test: Array, weights: Array, first: int, loads: Array) -> None:
    cells, places, count = weights.shape
    for cell in range(cells):
        functions = test[cell if len(test) > 1 else 0]
        for i in range(nodes.shape[1]):
            if nodes[cell, i] >= 0:
                target = loads[nodes[cell, i], first:]
                for place in range(places):
                    for column in range(count):
                        target[column] += functions[place, i] * weights[cell, place, column]
