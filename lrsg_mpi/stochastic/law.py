"""What every distribution provides."""

import math
from abc import ABC, abstractmethod
from typing import Any

from lrsg_mpi.arrays import Array
from lrsg_mpi.checks import finite_number
from lrsg_mpi.errors import InputError


class Distribution(ABC):
    """The law of a variable y, in the user's units. Its polynomials are in a standardised germ xi."""

    has_normal_germ = False

    @property
    @abstractmethod
    def expectation(self) -> float:
        """The mean of y."""

    @property
    @abstractmethod
    def deviation(self) -> float:
        """The standard deviation of y."""

    @property
    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The lowest and the highest value of y; they may be infinite."""

    @abstractmethod
    def recurrence(self, degree: int) -> tuple[Array, Array]:
        """a[0..degree] and b[0..degree-1] of `xi p_k = b[k] p_(k+1) + a[k] p_k + b[k-1] p_(k-1)`."""

    @abstractmethod
    def quantile(self, probabilities: Array) -> Array:
        """The inverse distribution function, which turns uniform samples into samples of y."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The keys of a problem file that give this distribution."""

    @abstractmethod
    def log_density(self, xi: Array) -> Array:
        """The logarithm of the germ's density inside its support, up to a constant."""

    @property
    def end_powers(self) -> tuple[float, float]:
        """At each end of the support, the density is a smooth function times this power of the distance."""
        return 0.0, 0.0

    def germ(self, values: Array) -> Array:
        """The variable xi that the polynomials are in, at values in the user's units."""
        return (values - self.expectation) / self.deviation

    def value(self, xi: Array) -> Array:
        """The inverse of `germ`."""
        return self.expectation + self.deviation * xi


def store(distribution: Distribution, **values: float) -> None:
    for name, value in values.items():
        object.__setattr__(distribution, name, value)


def checked_range(low: object, high: object) -> dict[str, float]:
    start, end = finite_number("The start of range", low), finite_number("The end of range", high)
    if not 0 < end - start < math.inf:
        raise InputError(f"range must be [low, high] with low below high, not [{start:g}, {end:g}].")
    return {"low": start, "high": end}
