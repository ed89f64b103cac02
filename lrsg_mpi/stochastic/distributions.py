"""Distributions of the random variables, each with its orthonormal polynomials."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.checks import positive_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.stochastic.keywords import keyword
from lrsg_mpi.stochastic.law import Distribution, checked_range, store
from lrsg_mpi.stochastic.normal_laws import Lognormal, Normal, TruncatedNormal

__all__ = [
    "UNIT_UNIFORM",
    "Beta",
    "Distribution",
    "Lognormal",
    "Normal",
    "TruncatedNormal",
    "Uniform",
    "from_description",
]


@dataclass(frozen=True)
class Uniform(Distribution):
    """Uniform on [low, high], in the variable's own units, with Legendre polynomials."""

    low: float = -1.0
    high: float = 1.0

    def __post_init__(self) -> None:
        store(self, **checked_range(self.low, self.high))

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

    def log_density(self, xi: Array) -> Array:
        return np.zeros_like(xi)

    def describe(self) -> dict[str, Any]:
        return {"distribution": "uniform", "range": [self.low, self.high]}


@dataclass(frozen=True)
class Beta(Distribution):
    """Density proportional to `(y - low)^(alpha - 1) (high - y)^(beta - 1)`, with Jacobi polynomials.

    `alpha` and `beta` are positive shapes; `low` and `high` are in the variable's own units.
    """

    alpha: float
    beta: float
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        for name in ("alpha", "beta"):
            value = positive_number(name, getattr(self, name))
            if not 1e-6 <= value <= 1e12:
                raise InputError(f"{name} must be from 1e-6 to 1e12, not {value:g}.")
            store(self, **{name: value})
        store(self, **checked_range(self.low, self.high))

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

    def log_density(self, xi: Array) -> Array:
        shift = xi * self._unit_deviation * (self.alpha + self.beta)
        return (self.alpha - 1) * np.log1p(shift / self.alpha) + (self.beta - 1) * np.log1p(
            -shift / self.beta
        )

    @property
    def end_powers(self) -> tuple[float, float]:
        return self.alpha - 1, self.beta - 1

    def describe(self) -> dict[str, Any]:
        return {"distribution": "beta", "alpha": self.alpha, "beta": self.beta, "range": list(self.support)}


_LOGNORMAL_KEYS = ("mean", "std", "median", "log-std")
# Each law's class, its keys in the order of its arguments, and the defaults of those that have one.
_LAWS: dict[str, tuple[type[Distribution], tuple[str, ...], dict[str, Any]]] = {
    "uniform": (Uniform, ("range",), {}),
    "beta": (Beta, ("alpha", "beta", "range"), {"range": (0, 1)}),
    "normal": (Normal, ("mean", "std"), {"mean": 0}),
    "truncated-normal": (TruncatedNormal, ("mean", "std", "range"), {"mean": 0}),
    "lognormal": (Lognormal, _LOGNORMAL_KEYS, dict.fromkeys(_LOGNORMAL_KEYS)),
}


def from_description(description: dict[str, Any]) -> Distribution:
    """The distribution that a problem file's keys give: the inverse of `Distribution.describe`."""
    given = {"log-std" if key == "log_std" else key: value for key, value in description.items()}
    name = keyword("distribution", given.pop("distribution", "uniform"), list(_LAWS))
    law, keys, defaults = _LAWS[name]
    for key in given:
        if key not in keys:
            hint = ' To bound it, use "truncated-normal".' if key == "range" and law is Normal else ""
            raise InputError(f"A {name} variable takes {', '.join(keys)}, but not {key!r}.{hint}")
    given = defaults | given
    if missing := [key for key in keys if key not in given]:
        raise InputError(f"A {name} variable needs {' and '.join(missing)}. Add what is missing.")
    ends = given.get("range", ())
    if "range" in keys and not (isinstance(ends, list | tuple) and len(ends) == 2):
        raise InputError(f"range must be two numbers, [low, high], not {ends!r}.")
    return law(*(given[key] for key in keys if key != "range"), *ends)


UNIT_UNIFORM = Uniform(-math.sqrt(3), math.sqrt(3))
