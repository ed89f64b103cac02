"""The leading eigenpairs of a covariance kernel, and the rule for how many of them a field keeps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.axis_functions import AxisFunctions

MAX_TERMS = 2000  # of an analytic expansion
MAX_NUMERICAL_TERMS = 500
EIGENVALUE_TOLERANCE = 1e-3  # on their relative change from one numerical basis to the next
LARGEST_CLUSTER = 24  # of equal eigenvalues that are kept together


def resolved_count(kept: int) -> int:
    """How many modes to compute. More of those left out make their probes truer, and dearer."""
    return kept + min(max(2 * kept, 120), 450)


@dataclass(frozen=True)
class Spectrum:
    """Unit-variance modes `sqrt(lambda_i) a_i` on a box, as `Modes` takes them. Some follow the kept ones."""

    axes: Sequence[AxisFunctions]
    indices: Array
    weights: Array
    shares: Array  # each mode's share of the variance, falling
    kept: int
    change: float = 0.0  # of the kept eigenvalues, relative, since the last smaller basis


@dataclass(frozen=True)
class Truncation:
    """`terms` modes, or else the fewest that capture the share `variance`."""

    terms: int | None
    variance: float
    keeps_ties: bool

    def needed(self, shares: Array) -> int:
        """The count before ties; one more than there are `shares` if they are too few."""
        # Closer to 1, only rounding would be left to capture.
        return self.terms or 1 + int(np.searchsorted(np.cumsum(shares), self.variance - 1e-10))

    def count(self, shares: Array, limit: int, tie: float) -> int:
        """The count, up to `limit`. Eigenvalues within the relative distance `tie` are equal."""
        count = min(self.needed(shares), limit)
        if not self.keeps_ties:
            return count
        count = min(count, np.count_nonzero(shares))  # the rest are zero to rounding
        ends = 1 + np.flatnonzero(-np.diff(shares) > tie * shares[:-1])
        ends = ends[(ends <= limit) & (np.abs(ends - count) < LARGEST_CLUSTER)]
        return int(ends[min(np.searchsorted(ends, count), len(ends) - 1)]) if len(ends) else count
