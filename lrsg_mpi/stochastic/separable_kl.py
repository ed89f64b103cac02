"""The analytic Karhunen-Loeve expansion of `exp(-sum_i |d_i|)` on a box."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.axis_functions import Waves
from lrsg_mpi.stochastic.spectrum import MAX_TERMS, Spectrum, Truncation, resolved_count

_FIRST_TRY = 64  # modes; most shares of the variance take fewer, and are then found sooner
_TIE = 1e-10


def separable_spectrum(extents: Array, truncation: Truncation) -> Spectrum:
    """`extents` are the sides in correlation lengths. On a tie the lower index in x leads, then that in y."""
    # Rounding gives equal sides equal eigenvalues.
    sides = [float(f"{extent:.13g}") for extent in extents]
    for most in (min(truncation.terms or _FIRST_TRY, MAX_TERMS), MAX_TERMS):
        frequencies, indices, shares = _leading_products(sides, resolved_count(most))
        if truncation.terms or truncation.needed(shares) <= most:
            break
    kept = truncation.count(shares, MAX_TERMS, _TIE)
    indices, shares = indices[: resolved_count(kept)], shares[: resolved_count(kept)]
    axes = [Waves(along[: used + 1]) for along, used in zip(frequencies, indices.max(axis=0), strict=True)]
    return Spectrum(axes, indices, np.sqrt(shares), shares, kept)


def _leading_products(sides: list[float], count: int) -> tuple[list[Array], Array, Array]:
    """Each axis's frequencies, and the indices and shares of the `count` largest products."""
    roots = {side: _frequencies(side / 2, count) for side in set(sides)}
    # The product (i, j, k) has (i + 1)(j + 1)(k + 1) - 1 larger ones before it.
    indices = np.empty((1, 0), dtype=np.intp)
    for _ in sides:
        lengths = count // (indices + 1).prod(axis=1)
        following = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        indices = np.column_stack([np.repeat(indices, lengths, axis=0), following])
    factors = [
        (side / 2 / ((side / 2) ** 2 + roots[side] ** 2))[column]
        for side, column in zip(sides, indices.T, strict=True)
    ]
    shares = np.sort(factors, axis=0).prod(axis=0)  # in one order, so that ties are exact
    order = np.argsort(-shares, kind="stable")[:count]
    return [roots[side] for side in sides], indices[order], shares[order]


def _frequencies(rate: float, count: int) -> Array:
    """Of the eigenfunctions of `exp(-rate |d|)` on [-1, 1]: root k of `w = k pi/2 + arctan(rate / w)`."""
    start = np.arange(count) * np.pi / 2
    roots = start.copy()
    roots[0] = min(np.sqrt(rate), 1) / 2
    # The equation is concave and rising, so Newton's method converges monotonically from below.
    for _ in range(10):
        roots -= (roots - start - np.arctan2(rate, roots)) / (1 + rate / (rate**2 + roots**2))
    return roots
