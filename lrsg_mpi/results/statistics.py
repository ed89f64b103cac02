"""Moments and Sobol indices of the rows of `y z^T`, whose columns belong to an orthonormal chaos basis.

The mean is column 0. A variance, whole or partial, is a sum of squares over some of the other columns.
"""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.bases import triangular_factor
from lrsg_mpi.results.row_blocks import blocks, for_each_block

ROUNDING = 1e-14  # a spread this far below the mean is noise of the factorisation, and counts as zero


def fluctuation(z: Array) -> Array:
    """z without its constant polynomial."""
    rest = np.array(z, dtype=np.float64)
    rest[0] = 0
    rest[:, np.linalg.norm(rest, axis=0) <= ROUNDING * np.abs(z[0])] = 0
    return rest


def _reduced(rows: Array) -> Array:
    """At most r rows with the same Gram matrix. Unlike that matrix, they keep small variances accurate."""
    return triangular_factor(rows) if len(rows) > rows.shape[1] else rows


def _squares(block: Array) -> Array:
    return np.einsum("ij,ij->i", block, block)


def _denoised(variance: Array, mean: Array) -> Array:
    return np.where(variance <= (ROUNDING * mean) ** 2, 0.0, variance)


def moments(y: Array, z: Array) -> tuple[Array, Array]:
    """The mean and the variance of each row."""
    factor = np.vstack([z[0], _reduced(fluctuation(z))]).T
    mean, variance = np.empty(len(y)), np.empty(len(y))

    def work(rows: slice) -> None:
        product = y[rows] @ factor
        mean[rows] = product[:, 0]
        variance[rows] = _squares(product[:, 1:])

    for_each_block(len(y), 512, work)
    return mean, _denoised(variance, mean)


def _partial_sums(rows: Array, member: Array) -> tuple[Array, Array]:
    """F and S such that `(w F)**2 S` holds, for each variable, the sum of `(w rows^T)**2` over its members.

    The rows serve as they are, or reduced variable by variable, whichever leaves fewer.
    """
    used = member.any(axis=1)
    if used.sum() <= np.minimum(member.sum(axis=0), rows.shape[1]).sum():
        return rows[used].T, member[used].astype(np.float64)
    parts = [_reduced(rows[column]) for column in member.T]
    return np.vstack(parts).T, np.repeat(np.eye(len(parts)), [len(part) for part in parts], axis=0)


class _Interactions:
    """The part of each total index that is not of first order, for rows scaled to unit variance."""

    def __init__(self, factor: Array, sums: Array, budget: float) -> None:
        self.factor, self.sums, self.budget = factor, sums, budget
        # Scaled so that the user's units cannot leave the range of single precision.
        self.sizes = np.linalg.norm(factor, axis=1)
        self.single = np.ascontiguousarray(
            factor.T / np.where(self.sizes > 0, self.sizes, 1), dtype=np.float32
        )
        self.single_sums, self.magnitudes = sums.astype(np.float32), np.abs(self.single)

    def __call__(self, unit: Array) -> Array:
        scaled = unit * self.sizes
        if not self.budget or _squares(scaled).max() > 4:  # large terms that cancel need double precision
            return np.square(unit @ self.factor) @ self.sums
        scaled = scaled.astype(np.float32)
        # Leave out the terms whose upper bounds add up to less than the budget: usually most of them.
        bounds = np.square(self.magnitudes @ np.abs(scaled).max(axis=0))
        order = np.argsort(bounds)
        kept = order[np.cumsum(bounds[order]) > self.budget]
        terms = scaled @ self.single[kept].T
        return np.square(terms, out=terms) @ self.single_sums[kept]


def sobol_indices(
    y: Array, z: Array, indices: Array, variance: Array, *, accuracy: float = 0.0
) -> tuple[Array, Array]:
    """First-order and total indices, each rows x variables. Both are 0 where the rows' `variance` is.

    Interactions are nearly all of the work. If the factors' own relative `accuracy` is worse than single
    precision, they are summed in that, and only to a tenth of the accuracy or 1e-6, whichever is less.
    """
    rest = fluctuation(z)
    involved = indices > 0
    alone = (involved.sum(axis=1) == 1)[:, None]
    main, main_sums = _partial_sums(rest, involved & alone)
    budget = min(accuracy / 10, 1e-6) if accuracy > 1e-7 else 0.0
    interactions = _Interactions(*_partial_sums(rest, involved & ~alone), budget)
    scales = 1 / np.sqrt(np.where(variance > 0, variance, np.inf))[:, None]
    first, total = (np.empty((len(y), indices.shape[1])) for _ in range(2))

    def work(rows: slice) -> None:
        unit = y[rows] * scales[rows]
        shares = np.square(unit @ main) @ main_sums
        np.minimum(shares, 1, out=first[rows])
        np.minimum(shares + interactions(unit), 1, out=total[rows])

    for_each_block(len(y), 512, work)
    return first, total


def group_members(indices: Array, group: Array) -> tuple[Array, Array]:
    """Masks of the polynomials in the variables of the mask `group` alone, and of all that involve one."""
    involved = indices[:, group].any(axis=1)
    return involved & ~indices[:, ~group].any(axis=1), involved


def group_shares(y: Array, z: Array, indices: Array, group: Array, variance: Array) -> tuple[Array, Array]:
    """The shares of each row's `variance` that a group of variables causes alone, and has a part in."""
    whole = np.where(variance > 0, variance, np.inf)
    first, total = (moments(y, z * members[:, None])[1] for members in group_members(indices, group))
    return np.minimum(first / whole, 1), np.minimum(total / whole, 1)


def pooled_factor(y: Array) -> Array:
    """r rows whose variances, whole and partial, add up to those of all rows of y."""
    gram = y.T @ y
    scale = np.sqrt(np.diag(gram))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return (vectors * np.sqrt(np.maximum(values, 0))).T * scale


def pooled_sobol_indices(y: Array, z: Array, indices: Array) -> tuple[Array, Array]:
    """Each variable's shares of the variance summed over all rows: the indices' variance-weighted means."""
    pooled = pooled_factor(y)
    variance = moments(pooled, z)[1]
    weights = variance / (variance.sum() or 1.0)
    first, total = sobol_indices(pooled, z, indices, variance)
    return weights @ first, weights @ total


def pooled_group_shares(y: Array, z: Array, indices: Array, group: Array) -> tuple[float, float]:
    """A group's shares of the variance summed over all rows."""
    squares = _squares(fluctuation(z) @ pooled_factor(y).T)
    first, total = np.array(group_members(indices, group)) @ squares / (squares.sum() or 1.0)
    return float(first), float(total)


def singular_values(y: Array, z: Array) -> Array:
    """Of `y z^T`, falling. From QR factorisations, since Gram matrices would lose the small ones."""
    triangle = y[:0]
    for rows in blocks(len(y), 8 * y.shape[1], 16 * y.shape[1]):
        triangle = _reduced(np.vstack([triangle, y[rows]]))
    return np.linalg.svd(triangle @ _reduced(z).T, compute_uv=False)
