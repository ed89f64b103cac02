"""Functions of space that are sums of products over the axes of a box."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.axis_functions import AxisFunctions

_POINTS_AT_A_TIME = 8192  # enough to hide the cost of starting the axes' recurrences
_VALUES_AT_A_TIME = 200_000  # few enough to stay in the cache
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

    def _table(self, axis: int, coordinates: Array, slope: bool) -> Array:
        low, high = self.bounds[:, axis]
        table = self.axes[axis].table(np.clip((2 * coordinates - low - high) / (high - low), -1, 1), slope)
        return table * (2 / (high - low)) if slope else table

    def _at(self, points: Array, slope_axis: int | None) -> Array:
        if self.weights.ndim == 2 and len(points):
            lines, places = zip(*(np.unique(along, return_inverse=True) for along in points.T), strict=True)
            if math.prod(map(len, lines)) <= _GRID_WASTE * len(points):
                return self._on_grid(lines, slope_axis)[places]
        values = np.empty((len(points), len(self)))
        for start in range(0, len(points), _POINTS_AT_A_TIME):
            chunk = slice(start, start + _POINTS_AT_A_TIME)
            self._fill(values[chunk], points[chunk], slope_axis)
        return values

    def _on_grid(self, lines: Sequence[Array], slope_axis: int | None) -> Array:
        """By sum factorisation: (*the lines' lengths, functions)."""
        values = np.zeros((*map(len, self.axes), len(self)))
        values[tuple(self.indices.T)] = self.weights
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
        step = max(256, _VALUES_AT_A_TIME // max(len(self.indices), 1))
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            factors = (table[column, rows] for table, column in zip(tables, self.indices.T, strict=True))
            products = reduce(np.ndarray.__imul__, factors).T
            (np.multiply if self.weights.ndim == 1 else np.matmul)(products, self.weights, out=values[rows])
