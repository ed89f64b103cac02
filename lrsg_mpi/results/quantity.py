"""One scalar output of a solution, as a random variable."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lrsg_mpi.arrays import Array
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.results import estimates, sampled, statistics
from lrsg_mpi.results.error_model import NOISE, ROUNDING_FLOOR, ValueErrors
from lrsg_mpi.results.error_shape import ErrorShape
from lrsg_mpi.results.estimates import Bracket, Estimate
from lrsg_mpi.results.parameters import MAX_SAMPLES, draw, group_mask, parameter_rows, require_chaos
from lrsg_mpi.results.surrogate import Surrogate
from lrsg_mpi.results.tails import TailEstimate, Tails
from lrsg_mpi.stochastic.chaos import Chaos

SAMPLES = 100_000


@dataclass(frozen=True)
class Traits:
    """What is known of a quantity beside its coefficients."""

    unit: str = ""
    errors: ValueErrors | None = None  # of the surrogate; None if they were not estimated
    shape: ErrorShape | None = None
    sampling: sampled.Sampling | None = None  # None for a polynomial


def finite_array(name: str, values: ArrayLike) -> Array:
    try:
        array = np.asarray(values).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        array = np.array(math.nan)
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number, or an array of them, not {values!r}.")
    return array


def _warned(found: TailEstimate) -> Estimate:
    for doubt in found.doubts[:1]:
        warnings.warn(doubt, RuntimeWarning, stacklevel=3)
    return found.estimate


class Quantity:
    """A scalar that depends on the random variables. `Solution.quantities` and `Solution.at` give them.

    It is the same on all processes, and never communicates. Values are in its own units.

    Attributes:
        name: the problem's name for it, or its place, as in `u(0.5, 0.5)`.
        coefficients: (n_xi,) its expansion in the polynomials of `Solution.index_set`. For a `sampled`
            quantity this is only the nearest such expansion.

    Example:
        centre = solution.at((0.5, 0.5))
        print(centre.mean(), centre.mean_error, centre.exceedance(0.08).value)
    """

    def __init__(
        self, name: str, coefficients: Array, chaos: Chaos | None, traits: Traits | None = None
    ) -> None:
        self.name = name
        self.coefficients = coefficients
        self._chaos, self._traits = chaos, traits or Traits()
        self._sampling = self._traits.sampling

    def __repr__(self) -> str:
        return f"Quantity({self.name!r}, mean={self.mean():.6g}, std={self.std():.6g})"

    @property
    def unit(self) -> str:
        """The label that the problem gave for its unit, or the empty string."""
        return self._traits.unit

    @property
    def sampled(self) -> bool:
        """Whether its statistics come from samples of the surrogate, as for a maximum or an expression."""
        return self._sampling is not None

    @property
    def mean_error(self) -> float | None:
        """The estimated error of `mean()`, the sampling's included; None if the solve made no estimate."""
        errors = self._traits.errors
        return errors and errors.mean + (self._sampling.moments.mean_error if self._sampling else 0.0)

    @property
    def std_error(self) -> float | None:
        """The estimated error of `std()`, the sampling's included; None if the solve made no estimate."""
        errors = self._traits.errors
        return errors and errors.std + (self._sampling.moments.std_error if self._sampling else 0.0)

    @cached_property
    def _squares(self) -> Array:
        return statistics.fluctuation(self.coefficients[:, None])[:, 0] ** 2

    def mean(self) -> float:
        """The expected value."""
        return float(self.coefficients[0])

    def variance(self) -> float:
        """The variance, in the square of its unit."""
        return self._sampling.moments.std**2 if self._sampling else float(self._squares.sum())

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.variance())

    def covariance(self, other: "Quantity") -> float:
        """The covariance with `other`, a quantity of the same solution."""
        if not isinstance(other, Quantity) or not is_expanded_in(other, self._chaos):
            raise InputError("A covariance needs another quantity of the same solution.")
        if other is self:
            return self.variance()
        covariance = float(self.coefficients[1:] @ other.coefficients[1:])
        if self._chaos and self._sampling and (theirs := traits_of(other).sampling):
            pairs = (self._sampling.response, self.coefficients), (theirs.response, other.coefficients)
            covariance += sampled.covariance_excess(*pairs, self._chaos)
        return covariance

    def _shares(self, parts: Array, groups: Array) -> Array:
        """From the partial variances of its expansion, alone and in total: (2, groups)."""
        if self._chaos and self._sampling and self.variance() > 0:
            parts += sampled.variance_excesses(
                self._sampling.response, self.coefficients, self._chaos, groups
            )
        first, total = np.clip(parts / (self.variance() or math.inf), 0, 1)
        return np.stack([np.minimum(first, total), total])

    @cached_property
    def _sobol(self) -> Array:
        involved = require_chaos(self._chaos, "A Sobol index").indices > 0
        parts = np.stack([self._squares * (involved.sum(axis=1) == 1), self._squares]) @ involved
        return self._shares(parts, np.eye(involved.shape[1], dtype=bool))

    def sobol_first(self) -> Array:
        """(variables,) The share of the variance that each causes alone; zeros if there is no variance."""
        return self._sobol[0].copy()

    def sobol_total(self) -> Array:
        """(variables,) The share of the variance that each has a part in; zeros if there is no variance."""
        return self._sobol[1].copy()

    def sobol_group(self, names: Iterable[str]) -> tuple[float, float]:
        """The shares of the variance that the variables `names` cause among themselves, and have a part in.

        Example:
            alone, total = quantity.sobol_group(solution.field_variables)
        """
        chaos = require_chaos(self._chaos, "A Sobol index")
        group = group_mask(chaos, names)
        parts = np.array(statistics.group_members(chaos.indices, group)) @ self._squares
        first, total = self._shares(parts[:, None], group[None])[:, 0].tolist()
        return first, total

    def evaluate(self, parameters: Any) -> Any:
        """A value for each row of `parameters`, or a float for one row. See `Solution.evaluate`."""
        rows = parameter_rows(require_chaos(self._chaos, "Evaluating a quantity"), parameters)
        values = values_at(self, np.atleast_2d(rows))
        return values if rows.ndim == 2 else float(values[0])

    def sample(self, count: int, *, seed: int = 0) -> Array:
        """(count,) The values at `Solution.sample_parameters(count, seed=seed)`."""
        parts = draw(require_chaos(self._chaos, "Sampling"), count, seed)
        return np.concatenate([values_at(self, rows) for rows in parts])

    def exceedance(
        self, limit: ArrayLike, *, below: bool = False, samples: int = SAMPLES, seed: int = 0
    ) -> Estimate:
        """The probability of a value above `limit`, or with `below` of one under it.

        `limit` is a number or an array. The surrogate is evaluated at `samples` rows drawn from `seed`.
        Returns a named tuple of the `value`, its standard `error`, and the 95% interval from `low` to
        `high`. These cover the sampling's error and the surrogate's estimated one. A `RuntimeWarning` says
        when the surrogate is too poor for this tail.
        """
        limits = finite_array("The limit", limit)
        return _warned(tails_of(self, samples, seed).exceedance(limits, below))

    def quantile(self, probability: ArrayLike, *, samples: int = SAMPLES, seed: int = 0) -> Estimate:
        """The value that is not exceeded with this `probability`, or with each of an array of them.

        The other arguments, the result and the warning are as for `exceedance`.
        """
        levels = finite_array("The probability", probability)
        return _warned(tails_of(self, samples, seed).quantile(levels))

    def density(self, values: ArrayLike, *, samples: int = SAMPLES, seed: int = 0) -> Estimate:
        """The probability density at `values`, averaged over a window that narrows as the `samples` grow.

        The result is as for `exceedance`, but its errors are those of sampling alone.
        """
        where = finite_array("The value", values)
        if not self.variance():
            raise InputError(
                f"{self.name} is always {self.mean():g}, so it has no density. Choose a quantity that varies."
            )
        return estimates.density(tails_of(self, samples, seed, with_errors=False).bracket.values, where)


# The rest serves other modules of the package, and keeps these members off the public class.


def traits_of(quantity: Quantity) -> Traits:
    return quantity._traits


def has_spread(std: float | None, error: float | None) -> bool:
    """Whether a standard deviation is more than its own error. If not, its shares are the error's."""
    return (std or 0.0) > 2 * (error or 0.0)


def sampling_share(quantity: Quantity) -> float:
    """The sampling's error over the standard deviation; 0 if that is itself no more than an error."""
    sampling, errors = quantity._sampling, quantity._traits.errors
    noise = max(errors.std if errors else 0.0, NOISE * abs(quantity.mean()))
    if sampling is None or not sampling.moments.std > 3 * noise:
        return 0.0
    return sampling.moments.error / sampling.moments.std


def is_expanded_in(quantity: Quantity, chaos: Chaos | None) -> bool:
    return quantity._chaos is chaos


def values_at(quantity: Quantity, rows: Array) -> Array:
    """At rows of parameters that are already checked."""
    surrogate = Surrogate(require_chaos(quantity._chaos, "Evaluating a quantity"))
    if quantity._sampling is None:
        return surrogate.scalar(quantity.coefficients, rows)
    response = quantity._sampling.response
    return response(surrogate.project(response.inputs, rows), rows)


def tails_of(quantity: Quantity, samples: int, seed: int, *, with_errors: bool = True) -> Tails:
    """Its values at random rows, bracketed by the surrogate's error where that is known."""
    samples = whole_number("The number of samples", samples, 100, MAX_SAMPLES)
    traits, std = quantity._traits, quantity.std()
    rms = traits.errors.rms if traits.errors and with_errors else 0.0
    parts, sizes = [], []
    for rows in draw(require_chaos(quantity._chaos, "Sampling"), samples, seed):
        parts.append(values_at(quantity, rows) if std else np.full(len(rows), quantity.mean()))
        if rms:
            sizes.append(traits.shape(rows) if traits.shape else np.ones(len(rows)))
    values = np.concatenate(parts)
    if undefined := np.count_nonzero(~np.isfinite(values)):
        raise InputError(
            f"{quantity.name} is not finite at {undefined:,} of {samples:,} samples. Correct its expression."
        )
    scale = max(std, ROUNDING_FLOOR * abs(quantity.mean()), 1e-300)
    accuracy = max(quantity.mean_error or 0.0, quantity.std_error or 0.0) / scale
    return Tails(
        quantity.name, Bracket.of(values, rms * np.concatenate(sizes) if rms else None), scale, accuracy
    )
