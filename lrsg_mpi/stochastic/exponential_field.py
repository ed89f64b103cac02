"""`exp(g)` and `exp(-g)` for a Gaussian field g, as short sums of (function of space) x (factor).

The fluctuation `exp(g) / E[exp(g)] - 1` at any place is replaced by its best mean-square prediction from
the fluctuations at a few anchors. Its covariance is `expm1(a(x) . a(x'))`, where a holds the modes, and a
pivoted Cholesky factorisation of that picks the anchors. The mean is exact everywhere.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.stochastic.factors import ONE, Factor
from lrsg_mpi.stochastic.modes import Modes

_CANDIDATES = 4000  # places that may become anchors; more find slightly better ones, at a linear cost
_WITNESSES = 2000  # other places, on which the error is measured
_ROUNDING = 1e-12  # of the variance; a smaller pivot would spoil the conditioning
_NEAR_TIE = 0.987  # the first pivot this close to the best is taken, so that rounding does not choose
_POINTS_AT_A_TIME = 8192


@dataclass(frozen=True, eq=False)
class ExponentialField:
    """`exp(sign g(x, xi))` is about `sum_j shapes(x)[j] * factors(sign)[j](xi)`, for either sign.

    `error` is the root-mean-square error over the places, relative to the standard deviation of exp(g). It
    is an estimate where they are many.
    """

    modes: Modes  # of g; its germs are the first variables
    anchors: Array  # (count, dim) points
    error: float

    @classmethod
    def fit(
        cls, group: Group, modes: Modes, places: Array | None, tolerance: float, most: int = 300
    ) -> "ExponentialField":
        """With the fewest anchors, up to `most`, that bring `error` under `tolerance` on (n, dim) places.

        Collective, and the same on all processes. Only rank 0's places are used.
        """
        anchors, error = None, 0.0
        with group.together():
            if group.is_root:
                anchors, error = _choose_anchors(modes, np.asarray(places), tolerance, most)
        return cls(modes, group.broadcast(anchors), group.allgather(error)[0])

    def __len__(self) -> int:
        return len(self.anchors) + 1

    @cached_property
    def _rates(self) -> Array:
        return self.modes.evaluate(self.anchors)

    @cached_property
    def _predictor(self) -> Array:
        """From a place's covariances with the anchors to the weights of their fluctuations."""
        return np.linalg.inv(_covariance(self._rates, self._rates)) * np.exp(-_variances(self._rates) / 2)

    def factors(self, sign: int) -> list[Factor]:
        """1, and then the anchors' fluctuations, whose means are 0."""
        means = np.exp(_variances(self._rates) / 2)
        return [ONE] + [
            Factor((*(Factor.exponential(sign * rates) * (1 / mean)).products, (-1.0, ())))
            for rates, mean in zip(self._rates, means.tolist(), strict=True)
        ]

    def shapes(self, points: Array) -> Array:
        """At (n, dim) points: (n, 1 + anchors). Column 0 is the mean of exp(g)."""
        shapes = np.empty((len(points), len(self)))
        for start in range(0, len(points), _POINTS_AT_A_TIME):
            rows = slice(start, start + _POINTS_AT_A_TIME)
            shapes[rows] = self.shapes_from(self.modes.evaluate(points[rows]))
        return shapes

    def shapes_from(self, values: Array) -> Array:
        """The same from the modes' values (n, modes), for a caller that has them already."""
        shapes = np.empty((len(values), len(self)))
        scales = np.exp(-_variances(self._rates) / 2)
        np.matmul(np.expm1(values @ self._rates.T), scales[:, None] * self._predictor, out=shapes[:, 1:])
        shapes[:, 0] = 1
        shapes *= np.exp(_variances(values) / 2)[:, None]
        return shapes


def _variances(rates: Array) -> Array:
    return np.einsum("pm,pm->p", rates, rates)


def _covariance(first: Array, second: Array) -> Array:
    """Of exp(g) over its root mean square, between places where the modes have these values."""
    covariance = np.expm1(first @ second.T)
    covariance *= np.exp(-_variances(first) / 2)[:, None]
    covariance *= np.exp(-_variances(second) / 2)
    return covariance


def _choose_anchors(modes: Modes, places: Array, tolerance: float, most: int) -> tuple[Array, float]:
    candidates, witnesses = len(places), slice(None)
    if len(places) > _CANDIDATES + _WITNESSES:
        places = places[np.random.default_rng(0).choice(len(places), _CANDIDATES + _WITNESSES, replace=False)]
        candidates, witnesses = _CANDIDATES, slice(_CANDIDATES, None)
    rates = modes.evaluate(places)
    scales = np.exp(-_variances(rates) / 2)
    left = -np.expm1(-_variances(rates))
    total, floor = left[witnesses].sum(), _ROUNDING * left.max(initial=0)
    columns = np.empty((min(most, candidates), len(places)))
    chosen: list[int] = []
    for count in range(len(columns)):
        best = left[:candidates].max()
        if left[witnesses].sum() <= tolerance**2 * total or best <= floor:
            break
        pivot = int(np.argmax(left[:candidates] >= _NEAR_TIE * best))
        covariance = np.expm1(rates @ rates[pivot]) * scales * scales[pivot]
        columns[count] = (covariance - columns[:count, pivot] @ columns[:count]) / np.sqrt(left[pivot])
        left = np.maximum(left - columns[count] ** 2, 0)
        chosen.append(pivot)
    return places[chosen], float(np.sqrt(left[witnesses].sum() / total)) if total else 0.0
