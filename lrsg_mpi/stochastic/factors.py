"""Functions of the random variables that separate: short sums of products of functions of one variable.

They are functions of each variable's germ xi, the standardised variable that its polynomials are in.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.distributions import Distribution

_SPARE_NODES = 100  # of the Gauss rule, beyond the polynomials' degree: 1 / k on [0.01, 1] needs 90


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


Product = tuple[tuple[int, Univariate], ...]  # by ascending number of the variable; () is 1


@dataclass(frozen=True)
class Factor:
    """`sum_k weight_k prod_m function_km(xi_m)`, given as pairs of a weight and a product."""

    products: tuple[tuple[float, Product], ...] = ((1.0, ()),)

    @classmethod
    def of(cls, parts: Iterable[tuple[int, Univariate]]) -> "Factor":
        """One product, from pairs of a variable's number and its function."""
        return cls(((1.0, _joined(parts)),))

    @classmethod
    def germ(cls, variable: int) -> "Factor":
        """xi of one variable: mean 0 and variance 1."""
        return cls.of([(variable, Univariate(power=1))])

    def __mul__(self, other: "Factor") -> "Factor":
        return Factor(tuple((a * b, _joined(p + q)) for a, p in self.products for b, q in other.products))

    def __call__(self, xi: Array) -> Array:
        """The value at each row of germs (rows, variables)."""
        ones = np.ones(len(xi))
        return sum(
            (math.prod((f(xi[:, m]) for m, f in p), start=w * ones) for w, p in self.products), 0 * ones
        )

    def expectation(self, laws: Sequence[Distribution]) -> float:
        return sum(w * math.prod(moments(laws[m], f, 0)[0, 0] for m, f in p) for w, p in self.products)

    def centred(self, laws: Sequence[Distribution]) -> "Factor":
        """The factor minus its expectation."""
        mean = self.expectation(laws)
        return Factor((*self.products, (-mean, ()))) if mean else self


ONE = Factor()


def _joined(parts: Iterable[tuple[int, Univariate]]) -> Product:
    joined: dict[int, Univariate] = {}
    for variable, function in parts:
        joined[variable] = joined[variable] * function if variable in joined else function
    return tuple(sorted(joined.items()))


def _jacobi_matrix(law: Distribution, degree: int) -> Array:
    diagonal, neighbour = law.recurrence(degree)
    return np.diag(diagonal) + np.diag(neighbour, 1) + np.diag(neighbour, -1)


@lru_cache(256)
def gauss_rule(law: Distribution, count: int) -> tuple[Array, Array]:
    """The nodes in xi, and `p_k(node) sqrt(weight)` as (count degrees, nodes)."""
    diagonal, neighbour = law.recurrence(count - 1)
    nodes = np.linalg.eigvalsh(_jacobi_matrix(law, count - 1))
    # Unlike the eigenvectors, the recurrence keeps the digits of the tiny weights in the tails.
    table = np.ones((count, count))
    for k in range(count - 1):
        table[k + 1] = (
            (nodes - diagonal[k]) * table[k] - (k and neighbour[k - 1]) * table[k - 1]
        ) / neighbour[k]
    return nodes, table / np.linalg.norm(table, axis=0)


@lru_cache(4096)
def moments(law: Distribution, function: Univariate, degree: int) -> Array:
    """`E[function p_j p_k]` for j and k up to `degree`."""
    if function.is_polynomial:
        power = np.linalg.matrix_power(_jacobi_matrix(law, degree + function.power), function.power)
        return power[: degree + 1, : degree + 1]
    nodes, table = gauss_rule(law, degree + _SPARE_NODES)
    return (table[: degree + 1] * function(nodes)) @ table[: degree + 1].T
