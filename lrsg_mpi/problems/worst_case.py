"""How far functions of the variables can go: each by itself, and all together at trial values."""

from collections.abc import Sequence

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.distributions import Distribution
from lrsg_mpi.stochastic.factor_bounds import bounds
from lrsg_mpi.stochastic.factors import Factor

_REACH = 5.0  # standard deviations, at which the range of an unbounded variable is taken to end
_TRIALS = 256


def _ends(law: Distribution) -> Array:
    return np.array([-_REACH, _REACH]) if law.has_normal_germ else law.germ(np.array(law.support))


def range_of(factor: Factor, laws: Sequence[Distribution]) -> tuple[float, float]:
    """A lower and an upper bound."""
    used = factor.variables
    if len(used) == 1 and factor == Factor.germ(used[0]):
        low, high = _ends(laws[used[0]])  # spares a search for each KL mode
        return low, high
    return bounds(factor, laws, _REACH)


def trial_values(factors: Sequence[Factor], laws: Sequence[Distribution]) -> Array:
    """(trials, factors), at fixed values of the variables. Each variable is mostly at an end of its range."""
    ends = np.array([_ends(law) for law in laws]).reshape(-1, 2)
    shares = np.random.default_rng(0).uniform(-1, 2, (_TRIALS, len(laws))).clip(0, 1)
    germs = ends[:, 0] + shares * (ends[:, 1] - ends[:, 0])
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.column_stack([factor(germs) for factor in factors]))
