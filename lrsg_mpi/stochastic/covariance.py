"""Covariance kernels as sums of products of one-dimensional kernels."""

import math
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array

COVARIANCES = ("separable-exponential", "exponential", "gaussian", "matern")


@dataclass(frozen=True)
class SeparatedKernel:
    """`sum_q weights[q] prod_i exp(-rates[q] |d_i|^power)`, with lags d_i in correlation lengths."""

    weights: Array
    rates: Array
    power: int

    def factors(self, lags: Array) -> Array:
        """Every term's factor along one axis: (terms, lags)."""
        return np.exp(-np.outer(self.rates, lags**self.power))


def separate(covariance: str, smoothness: float | None, extent: float) -> SeparatedKernel:
    """The unit-variance kernel, for integrals over a domain that is `extent` correlation lengths long."""
    if covariance == "separable-exponential":
        return SeparatedKernel(np.ones(1), np.ones(1), 1)
    if covariance == "gaussian":
        return SeparatedKernel(np.ones(1), np.full(1, 0.5), 2)
    # A Matern kernel is the mean of exp(-nu r^2 / (2 s)) over a gamma variable s of shape nu, and the
    # trapezoidal rule in log s converges geometrically.
    nu = 0.5 if smoothness is None else smoothness
    step = 1 / math.sqrt(5 + 2 * nu)
    logs = np.arange(-80, math.log(nu + 10 * math.sqrt(nu) + 30), step)
    weights = step * np.exp(nu * logs - np.exp(logs) - math.lgamma(nu))
    rates = nu / 2 * np.exp(-logs)
    integrals = weights / np.sqrt(1 + rates * extent**2)
    felt = integrals > 1e-14 * integrals.max()
    return SeparatedKernel(weights[felt], rates[felt], 2)
