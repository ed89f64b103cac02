"""From the terms' functions of the variables to the columns of a discretisation.

Column 0 is the mean. Each other column has a factor of expectation 0, and all terms with a multiple of
that factor share it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.problems.discretisation import Separated
from lrsg_mpi.stochastic.distributions import Distribution
from lrsg_mpi.stochastic.factors import ONE, Factor, Product

_ROWS_AT_A_TIME = 512  # few enough to stay in the cache


@dataclass(frozen=True, eq=False)
class Spread:
    """Factor k is `means[k] + scales[k] * (the factor of column columns[k])`."""

    means: Array
    columns: Array
    scales: Array

    @cached_property
    def used(self) -> Array:
        """The columns that it adds to."""
        return np.union1d(self.columns[self.scales != 0], np.flatnonzero([self.means.any()]))

    def add(self, values: Array, target: Array, among: Array | None = None) -> None:
        """Add `values` (..., factors) to `target` (..., columns), which may hold only those in `among`."""
        if self.means.any():
            target[..., 0] += values @ self.means
        random = np.flatnonzero(self.scales)
        if not len(random):
            return
        places = self.columns[random] if among is None else np.searchsorted(among, self.columns[random])
        if random[-1] - random[0] == len(random) - 1 and (np.diff(places) == 1).all():
            part, scales = values[..., random[0] : random[-1] + 1], self.scales[random]
            target[..., places[0] : places[-1] + 1] += part if (scales == 1).all() else part * scales
        else:
            for factor, place in zip(random, places, strict=True):
                target[..., place] += self.scales[factor] * values[..., factor]

    def in_runs(self, values: Array) -> list[tuple[Array, int]]:
        """`values` (n, factors) as they add to each run of columns, and the run's first column."""
        if self.means.any() or (self.scales != 1).any() or not np.array_equal(self.columns, self.used):
            values, given = np.zeros((len(values), len(self.used))), values
            for start in range(0, len(values), _ROWS_AT_A_TIME):
                rows = slice(start, start + _ROWS_AT_A_TIME)
                self.add(given[rows], values[rows], self.used)
        return [
            (np.ascontiguousarray(values[:, run]), int(self.used[run.start])) for run in runs_of(self.used)
        ]


class Columns:
    """Numbers the factors as it meets them."""

    def __init__(self, laws: Sequence[Distribution]) -> None:
        self.laws = laws
        self.factors = [ONE]
        self._known: dict[Factor, tuple[int, float]] = {}  # the column and the expectation

    def spread(self, factors: Iterable[Factor]) -> Spread:
        means, columns, scales = np.array([self._split(factor) for factor in factors]).reshape(-1, 3).T
        return Spread(means.copy(), columns.astype(int), scales.copy())

    def _split(self, factor: Factor) -> tuple[float, int, float]:
        weights: dict[Product, float] = {}
        for weight, product in factor.products:
            weights[product] = weights.get(product, 0.0) + weight
        constant = weights.pop((), 0.0)
        scale = max(weights.values(), key=abs, default=0.0)
        if not scale:
            return constant, 0, 0.0
        if any(function.functions for product in weights for _, function in product):
            # Such functions are in the user's units. Solvers expect factors of about unit size.
            shape = Factor(tuple((weight / scale, product) for product, weight in weights.items()))
            scale *= math.sqrt(max((shape * shape).expectation(self.laws), 0)) or 1
        unit = Factor(tuple((weight / scale, product) for product, weight in weights.items() if weight))
        if unit not in self._known:
            mean = unit.expectation(self.laws)
            self._known[unit] = len(self.factors), mean
            self.factors.append(unit.centred(self.laws) if mean else unit)
        column, mean = self._known[unit]
        return constant + scale * mean, column, scale


def runs_of(columns: Array) -> list[slice]:
    """The stretches of consecutive numbers in an ascending array."""
    starts = np.flatnonzero(np.diff(columns, prepend=-2) != 1).tolist()
    return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], len(columns)], strict=False)]


def summed(
    group: Group, laws: Sequence[Distribution], size: int, parts: Sequence[tuple[Array | slice, Separated]]
) -> Separated:
    """The sum of random vectors, each on some of `size` rows, without columns of zeros. Collective."""
    flags = np.concatenate([[], *(part.columns.any(axis=0) for _, part in parts)])
    present = iter(group.sum(flags) > 0 if len(flags) else ())
    columns, nothing = Columns(laws), Factor(((0.0, ()),))
    spreads = [columns.spread([f if next(present) else nothing for f in part.factors]) for _, part in parts]
    total = np.zeros((size, len(columns.factors)))
    for (rows, part), spread in zip(parts, spreads, strict=True):
        target = total[rows]
        for start in range(0, len(target), _ROWS_AT_A_TIME):
            spread.add(*(block[start : start + _ROWS_AT_A_TIME] for block in (part.columns, target)))
        if not isinstance(rows, slice):
            total[rows] = target
    return Separated(total, columns.factors)
