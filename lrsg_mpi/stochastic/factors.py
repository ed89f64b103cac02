"""Functions of the random variables that separate: short sums of products of functions of one variable.

They are functions of each variable's germ xi, the standardised variable that its polynomials are in.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.law import Distribution
from lrsg_mpi.stochastic.normal_laws import Lognormal
from lrsg_mpi.stochastic.univariate import Univariate, moments

__all__ = ["ONE", "Factor", "Product", "Split", "Univariate", "moments"]

Product = tuple[tuple[int, Univariate], ...]  # by ascending number of the variable; () is 1
_UNIT = Univariate()
_LONG = 8  # variables in a product


@dataclass(frozen=True)
class Split:
    """A product as `weight * exp(rates . xi[variables])` times `others`, the rest of it."""

    weight: float
    variables: Array
    rates: Array
    others: Product

    def mean_and_rates(self, is_normal: Array) -> tuple[float, Array, Product]:
        """The weight times the mean of the exponential in normal germs; its rate in each germ; the rest."""
        normal = is_normal[self.variables]
        rates = np.zeros(len(is_normal))
        rates[self.variables[normal]] = self.rates[normal]
        rest = zip(self.variables[~normal].tolist(), self.rates[~normal].tolist(), strict=True)
        others = (*self.others, *((variable, Univariate(rate=rate)) for variable, rate in rest))
        return self.weight * np.exp(rates @ rates / 2), rates, others


class _LongProduct(tuple[tuple[int, Univariate], ...]):
    """A lognormal field has hundreds of products of hundreds of variables. Each is gone through only once."""

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(self))

    @cached_property
    def split(self) -> tuple[Array, Array, Product]:
        return _split(tuple(self))


def _product(parts: Iterable[tuple[int, Univariate]]) -> Product:
    product = tuple(parts)
    return _LongProduct(product) if len(product) > _LONG else product


def _split(product: Product) -> tuple[Array, Array, Product]:
    """The variables and the rates of its exponentials, and the rest of it."""
    if isinstance(product, _LongProduct):
        return product.split
    return (
        np.array([m for m, function in product if function.is_exponential], dtype=np.intp),
        np.array([function.rate for _, function in product if function.is_exponential]),
        tuple(part for part in product if not part[1].is_exponential),
    )


@dataclass(frozen=True)
class Factor:
    """`sum_k weight_k prod_m function_km(xi_m)`, given as pairs of a weight and a product."""

    products: tuple[tuple[float, Product], ...] = ((1.0, ()),)

    @classmethod
    def of(cls, parts: Iterable[tuple[int, Univariate]]) -> "Factor":
        """One product, from pairs of a variable's number and its function."""
        return cls(((1.0, _joined(parts)),))

    @classmethod
    def sum(cls, products: Iterable[tuple[float, Product]]) -> "Factor":
        """These weighted products, with like ones merged."""
        merged: dict[Product, float] = {}
        for weight, product in products:
            merged[product] = merged.get(product, 0.0) + weight
        return cls(tuple((w, p) for p, w in merged.items() if w) or ((0.0, ()),))

    @classmethod
    def constant(cls, value: float) -> "Factor":
        return cls(((value, ()),))

    @classmethod
    def germ(cls, variable: int) -> "Factor":
        """xi of one variable: mean 0 and variance 1."""
        return cls.of([(variable, Univariate(power=1))])

    @classmethod
    def value(cls, variable: int, law: Distribution) -> "Factor":
        """One variable in the user's units."""
        if isinstance(law, Lognormal):
            return cls.of([(variable, Univariate(rate=law.rate))]) * law.scale
        return cls.constant(law.expectation) + cls.germ(variable) * law.deviation

    @classmethod
    def exponential(cls, rates: Array) -> "Factor":
        """`exp(rates . xi)`, in the first variables."""
        product = _product((m, Univariate(rate=rate)) for m, rate in enumerate(rates.tolist()) if rate)
        return cls(((1.0, product),))

    def __add__(self, other: "Factor") -> "Factor":
        return Factor.sum(self.products + other.products)

    def __mul__(self, other: "Factor | float") -> "Factor":
        if not isinstance(other, Factor):
            return Factor(tuple((weight * other, product) for weight, product in self.products))
        pairs = [
            (a * b, _joined(p + q) if p and q else p or q)
            for a, p in self.products
            for b, q in other.products
        ]
        return Factor(tuple(pairs)) if len(pairs) == 1 else Factor.sum(pairs)

    def __call__(self, xi: Array) -> Array:
        """The value at each row of germs (rows, variables)."""
        total = np.zeros(len(xi))
        for split in self.splits:
            exponential = split.weight * np.exp(xi[:, split.variables] @ split.rates)
            total += math.prod((function(xi[:, m]) for m, function in split.others), start=exponential)
        return total

    @cached_property
    def splits(self) -> tuple[Split, ...]:
        """The products with their exponentials in arrays: a lognormal field's have hundreds of variables."""
        return tuple(Split(weight, *_split(product)) for weight, product in self.products)

    @property
    def variables(self) -> list[int]:
        """The numbers of those that it depends on, ascending."""
        return sorted({variable for _, product in self.products for variable, _ in product})

    def normalised(self) -> tuple[float, "Factor"]:
        """A number, and the factor that it multiplies. Proportional factors give equal ones."""
        products = sorted(self.products, key=lambda pair: [_sort_key(*part) for part in pair[1]])
        scale = max((weight for weight, _ in products), key=abs)
        if not scale:
            return 0.0, ONE
        return scale, Factor(tuple((float(f"{w / scale:.15g}"), product) for w, product in products))

    def expectation(self, laws: Sequence[Distribution]) -> float:
        return float(sum(w * _product_mean(p, laws) for w, p in self.products))

    def centred(self, laws: Sequence[Distribution]) -> "Factor":
        """The factor minus its expectation."""
        varying = Factor.sum(pair for pair in self.products if pair[1])
        return varying + Factor.constant(-varying.expectation(laws))


ONE = Factor()


def _joined(parts: Iterable[tuple[int, Univariate]]) -> Product:
    joined: dict[int, Univariate] = {}
    for variable, function in parts:
        joined[variable] = joined[variable] * function if variable in joined else function
    return _product(part for part in sorted(joined.items()) if part[1] != _UNIT)


def _sort_key(variable: int, function: Univariate) -> tuple[int, int, float, list[str]]:
    return variable, function.power, function.rate, [getattr(f, "text", "") for f in function.functions]


def _product_mean(product: Product, laws: Sequence[Distribution]) -> float:
    if not isinstance(product, _LongProduct):
        return math.prod(_mean(laws[m], function) for m, function in product)
    is_normal = np.array([law.has_normal_germ for law in laws])
    mean, _, others = Split(1.0, *product.split).mean_and_rates(is_normal)
    return mean * _product_mean(others, laws)


def _mean(law: Distribution, function: Univariate) -> float:
    if law.has_normal_germ and function.is_exponential:
        return float(np.exp(function.rate**2 / 2))
    return float(moments(law, function, 0)[0, 0])
