"""A small orthonormal basis on a box, fitted to a covariance kernel, and the kernel's Galerkin matrix.

Each axis is mapped to [-1, 1], and integrals are means over the box.
"""

import math
from dataclasses import dataclass
from functools import cache, reduce
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.axis_functions import legendre_table
from lrsg_mpi.stochastic.covariance import SeparatedKernel

_CANDIDATES_PER_FUNCTION = 10
_gauss_rule = cache(legendre.leggauss)


@dataclass(frozen=True)
class BoxBasis:
    """Function k is the product over axes i of the polynomials `factors[i][:, indices[k, i]]`."""

    factors: list[Array]  # columns of coefficients for `legendre_table`
    indices: Array  # rows in lexicographic order
    covariance: Array  # the kernel's Galerkin matrix

    def gram(self, grids: list[Array], weights: Array) -> Array:
        """The functions' inner products under a quadrature rule on a tensor grid."""
        products = []
        for grid, factor in zip(grids, self.factors, strict=True):
            values = legendre_table(grid, len(factor)) @ factor
            products.append(values[:, :, None] * values[:, None, :])
        return _gram(products, np.tensordot(weights, products[-1], 1), self.indices)


def fit_basis(kernel: SeparatedKernel, extents: Array, size: int) -> BoxBasis:
    """About `size` functions that carry the most variance. `extents` are the sides in correlation lengths."""
    # Rounding gives equal sides equal factors, which keeps repeated eigenvalues repeated.
    sides = [float(f"{extent:.12g}") for extent in extents]
    counts = _polynomial_counts(np.array(sides), size)
    axes = list(zip(sides, counts, strict=True))
    integrals = {axis: _axis_integrals(kernel, *axis) for axis in set(axes)}
    means = np.array([integrals[axis][:, 0, 0] for axis in axes])
    factors, matrices = [], []
    for i, axis in enumerate(axes):
        # The kernel averaged across the other axes has modes close to the factors of the true ones.
        weights = kernel.weights * np.delete(means, i, axis=0).prod(axis=0)
        factors.append(_axis_modes(np.tensordot(weights, integrals[axis], 1)))
        matrices.append(factors[i].T @ integrals[axis] @ factors[i])
    indices = _most_variance(kernel.weights, matrices, size)
    used = indices.max(axis=0) + 1
    matrices = [matrix[:, :count, :count] for matrix, count in zip(matrices, used, strict=True)]
    others, position = _without_first_axis(indices)
    rest = kernel.weights[:, None, None]
    for matrix, column in zip(matrices[1:], others.T, strict=True):
        rest = rest * matrix[:, column[:, None], column]
    factors = [factor[:, :count] for factor, count in zip(factors, used, strict=True)]
    return BoxBasis(factors, indices, _kronecker_section(matrices[0], rest, indices[:, 0], position))


def _polynomial_counts(extents: Array, size: int) -> list[int]:
    """Polynomials per axis: a few on each, and more in proportion to its extent."""
    most = 5 * math.isqrt(size)
    shares = extents / extents.max()
    for longest in range(most):
        counts = 6 + np.floor(longest * shares).astype(int)
        if counts.prod() >= _CANDIDATES_PER_FUNCTION * size:
            break
    return counts.tolist()


def _axis_integrals(kernel: SeparatedKernel, extent: float, count: int) -> Array:
    """Each term's Galerkin matrix along one axis in Legendre polynomials: (terms, count, count).

    The double integral is taken over the lag outermost, on panels that shrink towards the kernel's kink.
    """
    inner, inner_weights = _gauss_rule(count)
    edges = np.append(0, 3.0 ** np.arange(-math.ceil(math.log(1e7 * max(extent, 1), 3)), 1))
    integrals = np.zeros((len(kernel.weights), count, count))
    for start, end in pairwise(edges):
        angle = math.acos(1 - 2 * end) - math.acos(1 - 2 * start)
        nodes, weights = _gauss_rule(16 + math.floor(2 * count * angle / math.pi))
        lags = start + (end - start) * (nodes + 1) / 2  # as fractions of the side
        weights = weights * (end - start) / 2 * (1 - lags) * kernel.factors(extent * lags)
        table = legendre_table(np.outer(1 - lags, inner) - lags[:, None], count)
        # The points one lag further on are the mirror images of these.
        overlaps = np.ascontiguousarray(table.transpose(0, 2, 1) * inner_weights) @ table[:, ::-1].copy()
        integrals += np.tensordot(weights, overlaps, 1)
    parity = (-1.0) ** np.arange(count)
    return integrals * (parity[:, None] + parity) / 2


def _axis_modes(matrix: Array) -> Array:
    """Eigenvectors, even and odd in turn, signed like +cos and +sin about the centre."""
    count = len(matrix)
    modes = np.zeros_like(matrix)
    for parity in (0, 1):
        modes[parity::2, parity::2] = np.linalg.eigh(matrix[parity::2, parity::2])[1][:, ::-1]
    past_centre = legendre_table(np.array([0.1 / count]), count) @ modes
    return modes * np.where(past_centre < 0, -1, 1)


def _most_variance(weights: Array, matrices: list[Array], size: int) -> Array:
    diagonals = [matrix.diagonal(axis1=1, axis2=2) for matrix in matrices]
    variances = sum(
        weight * reduce(np.multiply.outer, [diagonal[term] for diagonal in diagonals])
        for term, weight in enumerate(weights)
    )
    ranked = np.sort(variances, axis=None)[::-1]
    # Ties stay together, or the basis would break the box's symmetry.
    least = ranked[min(size, len(ranked)) - 1] * (1 - 1e-6)
    return np.argwhere(variances > max(least, 1e-15 * ranked[0]))


def _without_first_axis(indices: Array) -> tuple[Array, Array]:
    others, position = np.unique(indices[:, 1:], axis=0, return_inverse=True)
    return others, position.ravel()


def _gram(products: list[Array], partial: Array, indices: Array) -> Array:
    """Finish a quadrature whose last axis is summed already: `partial` is (*other axes, n, n)."""
    if indices.shape[1] == 1:
        return partial[indices, indices.T]
    others, position = _without_first_axis(indices)
    rest = np.array([_gram(products[1:], layer, others) for layer in partial])
    return _kronecker_section(products[0], rest, indices[:, 0], position)


def _kronecker_section(first: Array, rest: Array, outer: Array, inner: Array) -> Array:
    """The rows and columns `(outer[k], inner[k])` of `sum_s first[s] (x) rest[s]`."""
    section = np.empty((len(outer), len(outer)))
    for index in np.unique(outer):
        rows = np.flatnonzero(outer == index)
        block = np.tensordot(first[:, index], rest[:, inner[rows]], (0, 0))
        section[rows] = block[outer, :, inner].T
    return section
