"""Q1 elements on a rectangular grid with separable coefficients and Dirichlet data on all sides.

There every matrix is a sum of two Kronecker products of 1D matrices, even with 2 x 2 Gauss points,
so one pass fills all terms without visiting a cell.
"""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.jit import kernel

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_SHAPES = np.array([1 - _GAUSS, _GAUSS])  # (node, point)
_SLOPES = np.array([[-1.0, -1.0], [1.0, 1.0]])


def gauss_points(nodes: Array) -> Array:
    """(cells, 2)."""
    return nodes[:-1, None] + np.diff(nodes)[:, None] * _GAUSS


def line_matrices(nodes: Array, coefficients: Array, test_slope: bool, trial_slope: bool) -> Array:
    """Interior rows of `integral(c v u)`, with v or u differentiated, as (rows, 3 neighbours, terms).

    `coefficients` holds each term's c at the Gauss points: (cells, 2, terms).
    """
    test, trial = (_SLOPES if slope else _SHAPES for slope in (test_slope, trial_slope))
    weights = 0.5 * np.diff(nodes) ** (1.0 - test_slope - trial_slope)
    cells = np.einsum("e,aq,bq,eql->eabl", weights, test, trial, coefficients)
    return np.stack([cells[:-1, 1, 0], cells[:-1, 1, 1] + cells[1:, 0, 0], cells[1:, 0, 1]], axis=1)


def stretched_nodes(level: int) -> Array:
    """IFISS's grid on [-1, 1]: two central cells of width level / 2^level, then ever thinner ones."""
    if level < 3:
        return np.linspace(-1, 1, 2**level + 1)
    powers = np.arange(2 ** (level - 1))
    low, high = 1.0, 2.0
    for _ in range(60):
        ratio = (low + high) / 2
        widths = level / 2**level * ratio**-powers
        low, high = (ratio, high) if widths.sum() > 1 else (low, ratio)
    half = np.append(np.cumsum(widths[:-1]), 1.0)
    return np.concatenate([-half[::-1], [0.0], half])


@kernel
def _fill(
    first: int, x_parts: Array, y_parts: Array, x_data: Array, y_data: Array,
    indptr: Array, indices: Array, values: Array, lifted: Array,
) -> None:  # fmt: skip
    side, terms = x_parts.shape[1], values.shape[1]
    for row in range(len(indptr) - 1):
        j, i = divmod(first + row, side)
        entry = indptr[row]
        for dj in range(3):
            for di in range(3):
                x0, x1, y0, y1 = x_parts[0, i, di], x_parts[1, i, di], y_parts[0, j, dj], y_parts[1, j, dj]
                if 0 < i + di <= side and 0 < j + dj <= side:
                    indices[entry] = (j + dj - 1) * side + i + di - 1
                    for term in range(terms):
                        values[entry, term] = x0[term] * y0[term] + x1[term] * y1[term]
                    entry += 1
                else:
                    for term in range(lifted.shape[1]):
                        value = x0[term] * y0[term] + x1[term] * y1[term]
                        lifted[row, term] -= value * x_data[i + di] * y_data[j + dj]


@dataclass(frozen=True)
class TensorGrid:
    """Nodes, and the interior ones among them, are numbered along x first. Both axes have as many."""

    x: Array
    y: Array

    @property
    def side(self) -> int:
        return len(self.x) - 2

    def interior_nodes(self, rows: range) -> Array:
        j, i = np.divmod(np.arange(rows.start, rows.stop), self.side)
        return (j + 1) * len(self.x) + i + 1

    def boundary_nodes(self) -> Array:
        count = len(self.x)
        ends = np.arange(1, count - 1)[:, None] * count + [0, count - 1]
        return np.concatenate([np.arange(count), ends.ravel(), np.arange(count * (count - 1), count**2)])

    def points(self) -> Array:
        return np.column_stack([np.tile(self.x, len(self.y)), np.repeat(self.y, len(self.x))])

    def cells(self) -> Array:
        count = len(self.x)
        corners = (np.arange(count - 1)[:, None] * count + np.arange(count - 1)).reshape(-1, 1)
        return corners + np.array([0, 1, count + 1, count])

    def load(self, rows: range) -> Array:
        """The integral of each interior basis function."""
        j, i = np.divmod(np.arange(rows.start, rows.stop), self.side)
        return (self.x[i + 2] - self.x[i]) * (self.y[j + 2] - self.y[j]) / 4

    def assemble(
        self, rows: range, x_parts: Array, y_parts: Array, data: tuple[Array, Array] | None
    ) -> tuple[Array, Array, Array, Array]:
        """`indptr`, `indices` and `values` of `sum_k y_parts[k] (x) x_parts[k]`, and each term's lifted data.

        `data` gives the Dirichlet values as a function of x times one of y; None is zero, with no columns.
        """
        j, i = np.divmod(np.arange(rows.start, rows.stop), self.side)
        last, terms = self.side - 1, x_parts.shape[-1]
        indptr = np.append(0, np.cumsum((3 - (i == 0) - (i == last)) * (3 - (j == 0) - (j == last))))
        indices = np.empty(indptr[-1], dtype=np.int32 if self.side**2 < 2**31 else np.int64)
        values = np.empty((indptr[-1], terms))
        lifted = np.zeros((len(rows), terms if data else 0))
        _fill(rows.start, x_parts, y_parts, *(data or (self.x, self.y)), indptr, indices, values, lifted)
        return indptr, indices, values, lifted
