"""One scalar output of a solution, as a random variable."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.results import estimates, statistics
from lrsg_mpi.results.estimates import Estimate
from lrsg_mpi.results.surrogate import MAX_SAMPLES, Surrogate, draw, parameter_rows, require_chaos
from lrsg_mpi.stochastic.chaos import Chaos

SAMPLES = 100_000
_TAIL_SAMPLES = 5  # with fewer beyond a quantile, its interval would reach past the extreme sample


def _finite(name: str, values: ArrayLike) -> Array:
    try:
        array = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        array = np.array(math.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number, or an array of them, not {values!r}.")
    return array


class Quantity:
    """From `Solution.quantities` or `Solution.at`. It is the same on all processes and never communicates."""

    def __init__(self, name: str, coefficients: Array, chaos: Chaos | None) -> None:
        self.name = name
        self.coefficients = coefficients  # of the chaos polynomials
        self._chaos = chaos

    def __repr__(self) -> str:
        return f"Quantity({self.name!r}, mean={self.mean():.6g}, std={self.std():.6g})"

    @cached_property
    def _surrogate(self) -> Surrogate:
        return Surrogate(require_chaos(self._chaos, "Evaluating a quantity"))

    @cached_property
    def _squares(self) -> Array:
        return statistics.fluctuation(self.coefficients[:, None])[:, 0] ** 2

    def mean(self) -> float:
        return float(self.coefficients[0])

    def variance(self) -> float:
        return float(self._squares.sum())

    def std(self) -> float:
        return math.sqrt(self.variance())

    def covariance(self, other: "Quantity") -> float:
        """With another quantity of the same solution."""
        if not isinstance(other, Quantity) or other._chaos is not self._chaos:
            raise InputError("A covariance needs another quantity of the same solution.")
        return float(self.coefficients[1:] @ other.coefficients[1:])

    def _sobol(self, most_variables: float) -> Array:
        involved = require_chaos(self._chaos, "A Sobol index").indices > 0
        squares = self._squares * (involved.sum(axis=1) <= most_variables)
        return np.minimum(squares @ involved / (self.variance() or 1.0), 1.0)

    def sobol_first(self) -> Array:
        """The share of the variance that each variable causes alone; zeros if there is no variance."""
        return self._sobol(1)

    def sobol_total(self) -> Array:
        """The share of the variance that each variable has a part in; zeros if there is no variance."""
        return self._sobol(math.inf)

    def evaluate(self, parameters: Any) -> Any:
        """A value for each row of parameters, or a float for one row. See `Solution.evaluate`."""
        rows = parameter_rows(require_chaos(self._chaos, "Evaluating a quantity"), parameters)
        values = self._surrogate.scalar(self.coefficients, np.atleast_2d(rows))
        return values if rows.ndim == 2 else float(values[0])

    def sample(self, count: int, *, seed: int = 0) -> Array:
        """The values at `Solution.sample_parameters(count, seed=seed)`."""
        parts = draw(require_chaos(self._chaos, "Sampling"), count, seed)
        return np.concatenate([self._surrogate.scalar(self.coefficients, rows) for rows in parts])

    def _ordered(self, samples: int, seed: int) -> Array:
        values = self.sample(whole_number("The number of samples", samples, 100, MAX_SAMPLES), seed=seed)
        if not self.variance():
            values[:] = self.mean()
        values.sort()
        return values

    def exceedance(
        self, limit: ArrayLike, *, below: bool = False, samples: int = SAMPLES, seed: int = 0
    ) -> Estimate:
        """The probability of a value above `limit`, or with `below` of one under it."""
        limits = _finite("The limit", limit)
        return estimates.exceedance(self._ordered(samples, seed), limits, below)

    def quantile(self, probability: ArrayLike, *, samples: int = SAMPLES, seed: int = 0) -> Estimate:
        """The value that is not exceeded with this probability."""
        levels = _finite("The probability", probability)
        tail = float(np.minimum(levels, 1 - levels).min(initial=0.5))
        if tail <= 0:
            raise InputError(
                f"A quantile needs a probability between 0 and 1, such as 0.95, not {probability!r}."
            )
        ordered = self._ordered(samples, seed)
        if tail * samples < _TAIL_SAMPLES * (1 - 1e-6):
            raise InputError(
                f"{samples:,} samples are too few for a quantile with a probability of {tail:.3g} beyond it. "
                f"Take at least {_TAIL_SAMPLES / tail:,.0f}."
            )
        return estimates.quantile(ordered, levels)

    def density(self, values: ArrayLike, *, samples: int = SAMPLES, seed: int = 0) -> Estimate:
        """The probability density at `values`, averaged over a window that narrows as the samples grow."""
        where = _finite("The value", values)
        if not self.variance():
            raise InputError(
                f"{self.name} is always {self.mean():g}, so it has no density. Choose a quantity that varies."
            )
        return estimates.density(self._ordered(samples, seed), where)
