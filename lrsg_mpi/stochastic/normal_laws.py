"""The normal distribution, and those that derive from it."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.checks import finite_number, positive_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.stochastic.law import Distribution, checked_range, store

MAX_LOG_STD = 10  # past it, a lognormal value spans more digits than a solve has


class _OfNormalGerm(Distribution):
    has_normal_germ = True

    def recurrence(self, degree: int) -> tuple[Array, Array]:
        return np.zeros(degree + 1), np.sqrt(np.arange(1.0, degree + 1))

    def quantile(self, probabilities: Array) -> Array:
        from scipy.special import ndtri

        return self.value(ndtri(probabilities))

    def log_density(self, xi: Array) -> Array:
        return -(xi**2) / 2


@dataclass(frozen=True)
class Normal(_OfNormalGerm):
    """Normal with this `mean` and `std`, in the variable's own units, with Hermite polynomials."""

    mean: float = 0.0
    std: float = 1.0

    def __post_init__(self) -> None:
        store(self, mean=finite_number("mean", self.mean), std=positive_number("std", self.std))

    @property
    def expectation(self) -> float:
        return self.mean

    @property
    def deviation(self) -> float:
        return self.std

    @property
    def support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def describe(self) -> dict[str, Any]:
        return {"distribution": "normal", "mean": self.mean, "std": self.std}


@dataclass(frozen=True)
class Lognormal(_OfNormalGerm):
    """A positive variable whose logarithm is normal, with Hermite polynomials in that logarithm.

    Give its own `mean` and `std`, or else its `median` and `log_std`, the standard deviation of its natural
    logarithm: `Lognormal(mean=50, std=10)` or `Lognormal(median=1e-4, log_std=1)`.
    """

    mean: float | None = None
    std: float | None = None
    median: float | None = None
    log_std: float | None = None

    def __post_init__(self) -> None:
        given = {name: value for name, value in asdict(self).items() if value is not None}
        if list(given) not in (["mean", "std"], ["median", "log_std"]):
            raise InputError(
                "A lognormal variable takes mean and std, or else median and log-std. "
                f"This one has {', '.join(given).replace('_', '-') or 'none of them'}."
            )
        store(self, **{name: positive_number(name.replace("_", "-"), value) for name, value in given.items()})
        if not 0 < self.rate <= MAX_LOG_STD:
            raise InputError(
                f"The standard deviation of a lognormal variable's logarithm must be above 0 and at most "
                f"{MAX_LOG_STD}, not {self.rate:g}. Check std, or log-std."
            )

    @cached_property
    def rate(self) -> float:
        """The variable is `scale * exp(rate * xi)`."""
        if self.mean and self.std:
            return math.sqrt(math.log1p(min(self.std / self.mean, 1e100) ** 2))
        return self.log_std or 0.0

    @cached_property
    def scale(self) -> float:
        """The median, however the law was given."""
        return self.median or self.expectation * math.exp(-(self.rate**2) / 2)

    @property
    def expectation(self) -> float:
        return self.mean or self.scale * math.exp(self.rate**2 / 2)

    @property
    def deviation(self) -> float:
        return self.std or self.expectation * math.sqrt(math.expm1(self.rate**2))

    @property
    def support(self) -> tuple[float, float]:
        return 0.0, math.inf

    def germ(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(values / self.scale) / self.rate

    def value(self, xi: Array) -> Array:
        return self.scale * np.exp(self.rate * xi)

    def describe(self) -> dict[str, Any]:
        given = {name.replace("_", "-"): value for name, value in asdict(self).items() if value is not None}
        return {"distribution": "lognormal", **given}


@dataclass(frozen=True)
class TruncatedNormal(Distribution):
    """A normal law restricted to [low, high]. `mean` and `std` are those of the law before it is cut."""

    mean: float
    std: float
    low: float
    high: float

    def __post_init__(self) -> None:
        store(self, mean=finite_number("mean", self.mean), std=positive_number("std", self.std))
        store(self, **checked_range(self.low, self.high))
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

    def log_density(self, xi: Array) -> Array:
        nodes = self._moments[0] + self._moments[1] * xi
        return -nodes * (nodes / 2 + (self._peak - self.mean) / self.std)

    def describe(self) -> dict[str, Any]:
        keys = {"mean": self.mean, "std": self.std, "range": list(self.support)}
        return {"distribution": "truncated-normal", **keys}
