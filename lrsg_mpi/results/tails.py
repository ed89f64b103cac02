"""Probabilities and quantiles of a quantity, and whether its surrogate is good enough for them."""

import math
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.results import estimates
from lrsg_mpi.results.estimates import Bracket, Estimate

_TAIL_SAMPLES = 5  # with fewer beyond a quantile, its interval would reach past the extreme sample
_POOR_PROBABILITY = 0.5  # the surrogate is too poor if it may move a tail's probability by this share
_POOR_QUANTILE = 0.25  # or a quantile by this many standard deviations
_STRAY_SAMPLES = 10  # so few that cross a limit are within the sampling's own error


@dataclass(frozen=True)
class TailEstimate:
    """An estimate, and a sentence for each of its values for which the surrogate is too poor."""

    estimate: Estimate
    doubts: list[str]


@dataclass(frozen=True)
class Tails:
    """The samples of one quantity."""

    name: str
    bracket: Bracket
    std: float
    accuracy: float  # that its statistics have now, relative to `std`

    def _doubt(self, subject: str, low: float, high: float) -> str:
        # Realisations gain about one digit for every two that the statistics gain.
        better = 10.0 ** math.floor(math.log10(min(max(self.accuracy / 100, 1e-8), 1e-3)))
        return (
            f"The surrogate is too poor for {subject}, which may be anything from {low:.6g} to {high:.6g}, "
            f"or even beyond. Solve again with --accuracy {better:g} and no fixed degree, or take true "
            "values from `lrsg sample --exact`."
        )

    def exceedance(self, limits: Array, below: bool) -> TailEstimate:
        estimate, shift = estimates.widened(*(estimates.exceedance(x, limits, below) for x in self.bracket))
        tail = np.minimum(estimate.value, 1 - estimate.value)
        poor = shift > _POOR_PROBABILITY * tail + _STRAY_SAMPLES / len(self.bracket.values)
        cases = zip(*(np.asarray(x)[poor] for x in (limits, estimate.low, estimate.high)), strict=True)
        sign = "<" if below else ">"
        doubts = [self._doubt(f"P({self.name} {sign} {limit:.12g})", *ends) for limit, *ends in cases]
        return TailEstimate(estimate, doubts)

    def quantile(self, levels: Array) -> TailEstimate:
        tail, count = float(np.minimum(levels, 1 - levels).min(initial=0.5)), len(self.bracket.values)
        if tail <= 0:
            raise InputError(
                f"A quantile needs a probability between 0 and 1, such as 0.95, not {levels.tolist()!r}."
            )
        if tail * count < _TAIL_SAMPLES * (1 - 1e-6):
            raise InputError(
                f"{count:,} samples are too few for a quantile with a probability of {tail:.3g} beyond it. "
                f"Take at least {_TAIL_SAMPLES / tail:,.0f}."
            )
        estimate, shift = estimates.widened(*(estimates.quantile(x, levels) for x in self.bracket))
        poor = shift > _POOR_QUANTILE * self.std
        cases = zip(*(np.asarray(x)[poor] for x in (levels, estimate.low, estimate.high)), strict=True)
        doubts = [self._doubt(f"the {level:.12g} quantile of {self.name}", *ends) for level, *ends in cases]
        return TailEstimate(estimate, doubts)
