"""The least and the greatest value of a factor."""

import math
from collections.abc import Sequence

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.factors import Factor
from lrsg_mpi.stochastic.law import Distribution

_SAMPLES = 1025  # of each germ
_STARTS = 16  # of the search over germs that share a product
_SWEEPS = 4
_REACHES = (9.0, 18.0, 36.0)  # a bound that keeps moving as a normal germ's range doubles is infinite


def bounds(factor: Factor, laws: Sequence[Distribution], reach: float = math.inf) -> tuple[float, float]:
    """Over the variables' support, with normal germs within `reach` of 0.

    They are found by a search, so they are attained, but a narrow peak can lie beyond them.
    """
    total = np.zeros(2)
    for group in _independent_groups(factor):
        if math.isfinite(reach) or not any(laws[m].has_normal_germ for m in group.variables):
            total += _search(group, laws, reach)
            continue
        near, middle, far = (_search(group, laws, distance) for distance in _REACHES)
        with np.errstate(invalid="ignore"):
            settles = np.abs(far - middle) <= 0.9 * np.abs(middle - near) + 1e-3 * np.abs(far).min()
        total += np.where(settles & np.isfinite(far), far, [-np.inf, np.inf])
    return float(total[0]), float(total[1])


def _independent_groups(factor: Factor) -> list[Factor]:
    """Parts of the sum that share no variable."""
    groups: list[tuple[set[int], Factor]] = []
    for weight, product in factor.products:
        used, joined = {variable for variable, _ in product}, Factor(((weight, product),))
        for variables, group in [pair for pair in groups if pair[0] & used]:
            used, joined = used | variables, joined + group
        groups = [pair for pair in groups if not pair[0] & used] + [(used, joined)]
    return [group for _, group in groups]


def _search(factor: Factor, laws: Sequence[Distribution], reach: float) -> Array:
    """One germ after the other moves to its best sample, from several starts."""
    weights = np.array([weight for weight, _ in factor.products])
    functions = [dict(product) for _, product in factor.products]
    tables = []  # for each germ: (samples, products)
    with np.errstate(all="ignore"):
        for variable in factor.variables:
            law = laws[variable]
            low, high = (-reach, reach) if law.has_normal_germ else law.germ(np.array(law.support))
            xi = np.linspace(low, high, _SAMPLES)
            table = np.column_stack(
                [f[variable](xi) if variable in f else np.ones(len(xi)) for f in functions]
            )
            tables.append(table[~np.isnan(table).any(axis=1)])
        return np.array([sign * _greatest(sign * weights, tables) for sign in (-1, 1)])


def _greatest(weights: Array, tables: list[Array]) -> float:
    if not tables:
        return float(weights.sum())
    generator = np.random.default_rng(0)
    chosen = np.array([table[generator.integers(len(table), size=_STARTS)] for table in tables])
    for _ in range(_SWEEPS if len(tables) > 1 else 1):
        for germ, table in enumerate(tables):
            chosen[germ] = 1
            values = np.nan_to_num(table @ (weights * chosen.prod(axis=0)).T, nan=-np.inf, posinf=np.inf)
            chosen[germ] = table[values.argmax(axis=0)]
    return float(values.max())
