"""Functions of space that are sums of products over the axes of a box."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.axis_functions import AxisFunctions
from lrsg_mpi.stochastic.patches import on_patches, strip_count

_POINTS_AT_A_TIME = 8192  # enough to hide the cost of starting the axes' recurrences
_VALUES_AT_A_TIME = 200_000  # few enough to stay in the cache
_MANY_PRODUCTS = 600  # with fewer, patches save nothing
_GRID_WASTE = 2  # a tensor grid through the points may have this many times their number


def turned(points: Array, angle: float) -> Array:
    """Plane coordinates along axes that are turned anticlockwise by `angle` degrees."""
    if not angle:
        return points
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return points @ np.array([[cos, -sin], [sin, cos]])


@dataclass(frozen=True, eq=False)
class Modes:
    """Function j is `sum_p weights[p, j] prod_i axes[i][indices[p, i]]`, with the box mapped to [-1, 1].

    Where `weights` is a vector, function p is product p alone.
    """

    bounds: Array  # (2, dim): the lowest and the highest corner, along the turned axes
    axes: Sequence[AxisFunctions]
    indices: Array
    weights: Array
    angle: float = 0.0

    def __len__(self) -> int:
        return int(self.weights.shape[-1])

    @property
    def are_products(self) -> bool:
        """Whether each function is the product of its columns of `along`."""
        return self.weights.ndim == 1 and not self.angle

    def along(self, axis: int, coordinates: Array, slope: bool = False) -> Array:
        """Each product's factor in one axis, or its derivative, along a new last axis.

        If `are_products`, the factors in axis 0 carry the weights.
        """
        factors = self._table(axis, np.ravel(coordinates), slope).T[:, self.indices[:, axis]]
        if axis == 0 and self.weights.ndim == 1:
            factors *= self.weights
        return factors.reshape(*np.shape(coordinates), len(self.indices))

    def evaluate(self, points: Array) -> Array:
        """The functions at (n, dim) points: (n, functions)."""
        return self._at(turned(points, self.angle), None)

    def gradients(self, points: Array) -> Array:
        """Their gradients at (n, dim) points: (dim, n, functions)."""
        local = turned(points, self.angle)
        slopes = np.array([self._at(local, axis) for axis in range(len(self.axes))])
        return np.tensordot(turned(np.eye(2), self.angle), slopes, 1) if self.angle else slopes

    @cached_property
    def frequencies(self) -> Array:
        """For each axis, the highest angular frequency of any function; a mean one for a sum of products."""
        squares = np.array([axis.frequencies[self.indices[:, i]] ** 2 for i, axis in enumerate(self.axes)])
        if self.weights.ndim == 2:
            shares = self.weights**2
            squares = squares @ shares / np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
        return np.sqrt(squares.max(axis=1, initial=0)) * 2 / (self.bounds[1] - self.bounds[0])

    @cached_property
    def _tensor(self) -> Array:
        tensor = np.zeros((*map(len, self.axes), len(self)))
        tensor[tuple(self.indices.T)] = self.weights
        return tensor

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array | slice, Array]]:
        """Indices, functions and weights. On a box, each mode has only products of one parity."""
        if self.weights.ndim == 2:
            parities = (self.indices % 2) @ 2 ** np.arange(len(self.axes))
            groups = [parities == parity for parity in np.unique(parities)]
            uses = [self.weights[group].any(axis=0) for group in groups]
            if (np.sum(uses, axis=0) <= 1).all():
                return [
                    (self.indices[group], np.flatnonzero(used), self.weights[np.ix_(group, used)])
                    for group, used in zip(groups, uses, strict=True)
                ]
        return [(self.indices, slice(None), self.weights)]

    def _table(self, axis: int, coordinates: Array, slope: bool) -> Array:
        low, high = self.bounds[:, axis]
        table = self.axes[axis].table(np.clip((2 * coordinates - low - high) / (high - low), -1, 1), slope)
        return table * (2 / (high - low)) if slope else table

    def _at(self, points: Array, slope_axis: int | None) -> Array:
        if self.weights.ndim == 2 and len(points):
            lines, places = zip(*(np.unique(along, return_inverse=True) for along in points.T), strict=True)
            if math.prod(map(len, lines)) <= _GRID_WASTE * len(points):
                return self._on_grid(lines, slope_axis)[places]
            if len(self.axes) == 2 and len(self.indices) > _MANY_PRODUCTS and strip_count(len(points)) > 3:
                tables = [partial(self._table, axis, slope=axis == slope_axis) for axis in (0, 1)]
                return on_patches(self._tensor, tables, points)
        values = np.zeros((len(points), len(self)))
        for start in range(0, len(points), _POINTS_AT_A_TIME):
            chunk = slice(start, start + _POINTS_AT_A_TIME)
            self._fill(values[chunk], points[chunk], slope_axis)
        return values

    def _on_grid(self, lines: Sequence[Array], slope_axis: int | None) -> Array:
        """By sum factorisation: (*the lines' lengths, functions)."""
        values = self._tensor
        shape = list(values.shape)
        for axis in np.argsort([len(line) for line in lines]):
            table = self._table(axis, lines[axis], axis == slope_axis)
            values = table.T @ values.reshape(math.prod(shape[:axis]), shape[axis], -1)
            shape[axis] = len(lines[axis])
        return values.reshape(shape)

    def _fill(self, values: Array, points: Array, slope_axis: int | None) -> None:
        tables = []
        for axis, along in enumerate(points.T):
            line, places = np.unique(along, return_inverse=True)
            tables.append(self._table(axis, line, axis == slope_axis).take(places, axis=1))
        for indices, functions, weights in self._blocks:
            step = max(128, _VALUES_AT_A_TIME // len(indices))
            for start in range(0, len(points), step):
                rows = slice(start, start + step)
                factors = (table[column, rows] for table, column in zip(tables, indices.T, strict=True))
                products = reduce(np.ndarray.__imul__, factors).T
                values[rows, functions] = products * weights if weights.ndim == 1 else products @ weights
