"""Distributions of the random variables, each with its orthonormal polynomials."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.checks import finite_number, positive_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.stochastic.keywords import keyword


class Distribution(ABC):
    """The law of a variable y, in the user's units. Polynomials are in xi = (y - expectation) / deviation."""

    @property
    @abstractmethod
    def expectation(self) -> float: ...

    @property
    @abstractmethod
    def deviation(self) -> float: ...

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]: ...

    @abstractmethod
    def recurrence(self, degree: int) -> tuple[Array, Array]:
        """a[0..degree] and b[0..degree-1] of `xi p_k = b[k] p_(k+1) + a[k] p_k + b[k-1] p_(k-1)`."""

    @abstractmethod
    def quantile(self, probabilities: Array) -> Array:
        """The inverse distribution function, which turns uniform samples into samples of y."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The keys of a problem file that give this distribution."""

    def germ(self, values: Array) -> Array:
        """The variable xi that the polynomials are in, at values in the user's units."""
        return (values - self.expectation) / self.deviation

    def value(self, xi: Array) -> Array:
        """The inverse of `germ`."""
        return self.expectation + self.deviation * xi


def _store(distribution: Distribution, **values: float) -> None:
    for name, value in values.items():
        object.__setattr__(distribution, name, value)


def _checked_range(low: object, high: object) -> dict[str, float]:
    start, end = finite_number("The start of range", low), finite_number("The end of range", high)
    if not 0 < end - start < math.inf:
        raise InputError(f"range must be [low, high] with low below high, not [{start:g}, {end:g}].")
    return {"low": start, "high": end}


@dataclass(frozen=True)
class Uniform(Distribution):
    """Uniform on [low, high], with Legendre polynomials."""

    low: float = -1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        _store(self, **_checked_range(self.low, self.high))

    @property
    def expectation(self) -> float:
        return (self.low + self.high) / 2

    @property
    def deviation(self) -> float:
        return (self.high - self.low) / math.sqrt(12)

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def recurrence(self, degree: int) -> tuple[Array, Array]:
        k = np.arange(1.0, degree + 1)
        return np.zeros(degree + 1), k * np.sqrt(3 / (4 * k**2 - 1))

    def quantile(self, probabilities: Array) -> Array:
        return self.low + (self.high - self.low) * probabilities

    def describe(self) -> dict[str, Any]:
        return {"distribution": "uniform", "range": [self.low, self.high]}


@dataclass(frozen=True)
class Beta(Distribution):
    """Density proportional to `(y - low)^(alpha - 1) (high - y)^(beta - 1)`, with Jacobi polynomials."""

    alpha: float
    beta: float
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        for name in ("alpha", "beta"):
            value = positive_number(name, getattr(self, name))
            if not 1e-6 <= value <= 1e12:
                raise InputError(f"{name} must be from 1e-6 to 1e12, not {value:g}.")
            _store(self, **{name: value})
        _store(self, **_checked_range(self.low, self.high))

    @property
    def _unit_deviation(self) -> float:
        total = self.alpha + self.beta
        return math.sqrt(self.alpha * self.beta / (total + 1)) / total

    @property
    def expectation(self) -> float:
        return self.low + (self.high - self.low) * (self.alpha / (self.alpha + self.beta))

    @property
    def deviation(self) -> float:
        return (self.high - self.low) * self._unit_deviation

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def recurrence(self, degree: int) -> tuple[Array, Array]:
        alpha, beta, total = self.alpha, self.beta, self.alpha + self.beta
        k = np.arange(1.0, degree + 1)
        span = 2 * (k - 1) + total
        # Jacobi's diagonal minus the expectation, in a form without cancellation.
        shift = 2 * (beta - alpha) * k * (k - 1 + total) / (total * span * (span + 2))
        ratio = np.ones(degree)  # 0 / 0 at k = 1 where alpha + beta = 1
        ratio[1:] = (k[1:] - 2 + total) / (span[1:] - 1)
        steps = np.sqrt(ratio * k * (k - 1 + alpha) * (k - 1 + beta) / (span + 1)) / span
        return np.append(0.0, shift) / self._unit_deviation, steps / self._unit_deviation

    def quantile(self, probabilities: Array) -> Array:
        from scipy.special import betaincinv

        return self.low + (self.high - self.low) * betaincinv(self.alpha, self.beta, probabilities)

    def describe(self) -> dict[str, Any]:
        return {"distribution": "beta", "alpha": self.alpha, "beta": self.beta, "range": list(self.support)}


@dataclass(frozen=True)
class Normal(Distribution):
    """Normal, with Hermite polynomials."""

    mean: float = 0.0
    std: float = 1.0

    def __post_init__(self) -> None:
        _store(self, mean=finite_number("mean", self.mean), std=positive_number("std", self.std))

    @property
    def expectation(self) -> float:
        return self.mean

    @property
    def deviation(self) -> float:
        return self.std

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def recurrence(self, degree: int) -> tuple[Array, Array]:
        return np.zeros(degree + 1), np.sqrt(np.arange(1.0, degree + 1))

    def quantile(self, probabilities: Array) -> Array:
        from scipy.special import ndtri

        return self.mean + self.std * ndtri(probabilities)

    def describe(self) -> dict[str, Any]:
        return {"distribution": "normal", "mean": self.mean, "std": self.std}


@dataclass(frozen=True)
class TruncatedNormal(Distribution):
    """A normal law restricted to [low, high]. `mean` and `std` are those of the law before it is cut."""

    mean: float
    std: float
    low: float
    high: float

    def __post_init__(self) -> None:
        _store(self, mean=finite_number("mean", self.mean), std=positive_number("std", self.std))
        _store(self, **_checked_range(self.low, self.high))
        if abs(self._peak - self.mean) > 1e4 * self.std:
            raise InputError("range lies over 10,000 times std away from mean. Check their units.")
        if self.high - self.low < 1e-9 * self.std:
            raise InputError("range is under 1e-9 of std, so the law is flat on it. Use a uniform variable.")

    @property
    def _peak(self) -> float:
        return min(max(self.mean, self.low), self.high)

    def _quadrature(self, degree: int) -> tuple[Array, Array]:
        """Nodes in `(y - peak) / std`, and probabilities. Relative to the peak, no tail underflows."""
        slope = (self._peak - self.mean) / self.std
        drop = 50.0 + 6 * degree  # of the log density, past which the polynomials carry no weight
        reach = 2 * drop / (abs(slope) + math.sqrt(slope**2 + 2 * drop))
        start = max((self.low - self._peak) / self.std, -reach)
        end = min((self.high - self._peak) / self.std, reach)
        nodes, weights = np.polynomial.legendre.leggauss(80 + 4 * degree)
        nodes = (start + end) / 2 + (end - start) / 2 * nodes
        weights = weights * np.exp(-nodes * (nodes / 2 + slope))
        return nodes, weights / weights.sum()

    @cached_property
    def _moments(self) -> tuple[float, float]:
        nodes, weights = self._quadrature(1)
        centre = float(weights @ nodes)
        return centre, math.sqrt(weights @ (nodes - centre) ** 2)

    @property
    def expectation(self) -> float:
        return self._peak + self.std * self._moments[0]

    @property
    def deviation(self) -> float:
        return self.std * self._moments[1]

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def recurrence(self, degree: int) -> tuple[Array, Array]:
        """By Lanczos's method on a fine quadrature; recurrences from moments lose a digit per degree."""
        nodes, weights = self._quadrature(degree)
        xi = (nodes - self._moments[0]) / self._moments[1]
        basis = np.zeros((degree + 1, len(xi)))
        basis[0] = np.sqrt(weights)
        steps = np.empty(degree)
        for k in range(degree):
            following = xi * basis[k]
            for _ in range(2):
                following -= (basis @ following) @ basis
            steps[k] = np.linalg.norm(following)
            basis[k + 1] = following / steps[k]
        diagonal = basis**2 @ xi
        diagonal[np.abs(diagonal) < 1e-12] = 0  # keeps the Galerkin matrix of a symmetric law sparse
        return diagonal, steps

    def quantile(self, probabilities: Array) -> Array:
        from scipy.stats import truncnorm

        ends = ((end - self.mean) / self.std for end in self.support)
        return np.clip(self.mean + self.std * truncnorm.ppf(probabilities, *ends), self.low, self.high)

    def describe(self) -> dict[str, Any]:
        keys = {"mean": self.mean, "std": self.std, "range": list(self.support)}
        return {"distribution": "truncated-normal", **keys}


# Each law's class, its keys in the order of its arguments, and the defaults of those that have one.
_LAWS: dict[str, tuple[type[Distribution], tuple[str, ...], dict[str, Any]]] = {
    "uniform": (Uniform, ("range",), {}),
    "beta": (Beta, ("alpha", "beta", "range"), {"range": (0, 1)}),
    "normal": (Normal, ("mean", "std"), {"mean": 0}),
    "truncated-normal": (TruncatedNormal, ("mean", "std", "range"), {"mean": 0}),
}


def from_description(description: dict[str, Any]) -> Distribution:
    """The distribution that a problem file's keys give: the inverse of `Distribution.describe`."""
    given = dict(description)
    name = keyword("distribution", given.pop("distribution", "uniform"), list(_LAWS))
    law, keys, defaults = _LAWS[name]
    for key in given:
        if key not in keys:
            hint = ' To bound it, use "truncated-normal".' if key == "range" else ""
            raise InputError(f"A {name} variable takes {', '.join(keys)}, but not {key!r}.{hint}")
    given = defaults | given
    if missing := [key for key in keys if key not in given]:
        raise InputError(f"A {name} variable needs {' and '.join(missing)}. Add what is missing.")
    ends = given.get("range", ())
    if "range" in keys and not (isinstance(ends, list | tuple) and len(ends) == 2):
        raise InputError(f"range must be two numbers, [low, high], not {ends!r}.")
    return law(*(given[key] for key in keys if key != "range"), *ends)


UNIT_UNIFORM = Uniform(-math.sqrt(3), math.sqrt(3))
