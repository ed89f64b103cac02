"""Functions of one germ, and their matrices in its orthonormal polynomials."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.law import Distribution
from lrsg_mpi.stochastic.panel_rule import panel_rule


@dataclass(frozen=True)
class Univariate:
    """`xi**power * exp(rate * xi)` times each of `functions` of xi. They must be hashable."""

    power: int = 0
    rate: float = 0.0
    functions: tuple[Callable[[Array], Array], ...] = ()

    def __mul__(self, other: "Univariate") -> "Univariate":
        return Univariate(self.power + other.power, self.rate + other.rate, self.functions + other.functions)

    def __call__(self, xi: Array) -> Array:
        return math.prod((f(xi) for f in self.functions), start=xi**self.power * np.exp(self.rate * xi))

    @property
    def is_polynomial(self) -> bool:
        return not self.rate and not self.functions

    @property
    def is_exponential(self) -> bool:
        return not self.power and not self.functions


def polynomial_table(law: Distribution, xi: Array, degree: int, start: Array | float = 1.0) -> Array:
    """`start * p_k(xi)` as (degree + 1, points). A small `start` keeps the far tails from overflowing."""
    diagonal, neighbour = law.recurrence(degree)
    table = np.zeros((degree + 1, len(xi)))
    table[0] = start
    for k in range(degree):
        table[k + 1] = ((xi - diagonal[k]) * table[k] - (k and neighbour[k - 1]) * table[k - 1]) / neighbour[
            k
        ]
    return table


@lru_cache(4096)
def moments(law: Distribution, function: Univariate, degree: int) -> Array:
    """`E[function p_j p_k]` for j and k up to `degree`. Callers must not change it."""
    if function.functions or (function.rate and not law.has_normal_germ):
        rule = panel_rule(law, function)
        table = polynomial_table(law, rule.nodes, degree, np.sqrt(rule.weights))
        return (table * rule.values) @ table.T
    reach = degree + function.power
    diagonal, neighbour = law.recurrence(reach)
    jacobi = np.diag(diagonal) + np.diag(neighbour, 1) + np.diag(neighbour, -1)
    matrix = np.linalg.matrix_power(jacobi, function.power)
    if function.rate:
        matrix = matrix @ (
            hermite_exponentials(np.array(function.rate), reach) * np.exp(function.rate**2 / 2)
        )
    return matrix[: degree + 1, : degree + 1]


def hermite_exponentials(rates: Array, degree: int) -> Array:
    """`E[exp(rate xi) p_j p_k] / E[exp(rate xi)]` for a normal germ, along two new last axes.

    It is `L L^T` for the exponential L of the raising operator. No sum in it cancels.
    """
    steps, sizes = _raising_series(degree)
    raising = sizes * rates[..., None, None] ** steps
    return raising @ np.swapaxes(raising, -1, -2)


@cache
def _raising_series(degree: int) -> tuple[Array, Array]:
    """`j - k` and `sqrt(j! / k!) / (j - k)!` on and below the diagonal."""
    degrees = np.arange(degree + 1)
    logs = np.array([math.lgamma(k + 1) for k in degrees])
    steps = np.maximum(degrees[:, None] - degrees, 0)
    return steps, np.tril(np.exp((logs[:, None] - logs) / 2 - logs[steps]))
