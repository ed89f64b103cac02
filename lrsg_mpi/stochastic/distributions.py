"""Distributions of the random variables, each with its orthonormal polynomials."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array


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


@dataclass(frozen=True)
class Uniform(Distribution):
    low: float = -1.0
    high: float = 1.0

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


def from_description(description: dict[str, Any]) -> Distribution:
    """The inverse of `Distribution.describe`."""
    return Uniform(*description["range"])


UNIT_UNIFORM = Uniform(-math.sqrt(3), math.sqrt(3))
