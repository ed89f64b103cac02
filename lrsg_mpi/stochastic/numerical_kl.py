"""The Karhunen-Loeve eigenproblem on any domain, by Galerkin's method in a basis on its bounding box.

The kernel is `sum_jk phi_j(x) C_jk phi_k(y)` on the box. With `C = L L^T` and the functions' Gram matrix
B over the domain, the eigenpairs (lambda, w) of `L^T B L` give the scaled modes `L w`. No eigenvalue is
ever divided by, so tiny ones do no harm.
"""

import numpy as np
import scipy.linalg

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.axis_functions import Polynomials
from lrsg_mpi.stochastic.box_basis import BoxBasis, fit_basis
from lrsg_mpi.stochastic.covariance import SeparatedKernel
from lrsg_mpi.stochastic.domain import Domain
from lrsg_mpi.stochastic.spectrum import (
    EIGENVALUE_TOLERANCE,
    MAX_NUMERICAL_TERMS,
    Spectrum,
    Truncation,
    resolved_count,
)

_BASIS_SIZES = (130, 300, 700, 1600, 3600)
_ROUNDING = 1e-12  # eigenvalues under this share of the first are noise
_TIE_ON_A_BOX = 1e-8  # elsewhere, the mesh splits equal eigenvalues by up to their tolerance


def numerical_spectrum(
    kernel: SeparatedKernel, domain: Domain, extents: Array, truncation: Truncation
) -> Spectrum:
    """The modes in the first basis that settles their eigenvalues. `extents` are in correlation lengths."""
    terms = min(truncation.terms or 0, MAX_NUMERICAL_TERMS)
    previous = np.empty(0)
    for size in (size for size in _BASIS_SIZES if size >= 2 * terms):
        basis = fit_basis(kernel, extents, size)
        most = terms or min(size // 2, MAX_NUMERICAL_TERMS)
        if domain.rule is None:
            gram = None
            eigenvalues, vectors = _eigenpairs_on_box(basis, resolved_count(most))
        else:
            gram = basis.gram(*domain.rule.on_grid([2 * len(factor) - 1 for factor in basis.factors]))
            eigenvalues, vectors = _eigenpairs(basis.covariance, gram, resolved_count(most))
        shares = eigenvalues / domain.fill
        needed = terms or truncation.needed(shares)
        count = min(needed, most)
        change = np.inf
        if len(previous) >= count:
            scale = shares[:count] + 100 * _ROUNDING * shares[0]
            change = np.max(np.abs(shares[:count] - previous[:count]) / scale)
        settled = change <= max(EIGENVALUE_TOLERANCE, domain.quadrature_error(count))
        # The eigenvalues fall, which bounds what further terms can add. A small basis underrates them.
        reach = shares[:count].sum() + (MAX_NUMERICAL_TERMS - count) * shares[count - 1]
        hopeless = (
            not terms and 2 * count >= MAX_NUMERICAL_TERMS and (1 + 70 / size) * reach < truncation.variance
        )
        if hopeless or (settled and (needed <= most or most == MAX_NUMERICAL_TERMS)):
            break
        previous = shares[:most]
    significant = shares > _ROUNDING * shares[0]
    shares = np.where(significant, shares, 0.0)
    if needed <= most:
        tie = _TIE_ON_A_BOX if gram is None else EIGENVALUE_TOLERANCE
        count = truncation.count(shares, MAX_NUMERICAL_TERMS, tie)
    resolved = slice(resolved_count(count))
    vectors = _canonical(shares[resolved], (vectors * significant)[:, resolved], gram)
    axes = [Polynomials(factor) for factor in basis.factors]
    return Spectrum(axes, basis.indices, vectors, shares[resolved], count, float(change))


def _eigenpairs(covariance: Array, gram: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues, over the box's volume, and their scaled modes; zeros past the rank."""
    triangle, pivots, rank, _ = scipy.linalg.lapack.dpstrf(covariance, tol=1e-16 * covariance.max(), lower=1)
    order = pivots - 1
    triangle[:, rank:] = 0
    reduced, _ = scipy.linalg.lapack.dsygst(
        gram[np.ix_(order, order)].T, triangle, itype=2, lower=1, overwrite_a=1
    )
    values, rotation = scipy.linalg.eigh(reduced[:rank, :rank], driver="evd", check_finite=False)
    values, rotation = values[::-1][:count], rotation[:, ::-1][:, :count]
    vectors = np.zeros((len(covariance), count))
    vectors[order, : len(values)] = np.tril(triangle)[:, :rank] @ np.ascontiguousarray(rotation)
    return np.pad(np.maximum(values, 0), (0, count - len(values))), vectors


def _eigenpairs_on_box(basis: BoxBasis, count: int) -> tuple[Array, Array]:
    """As `_eigenpairs`. A mode is even or odd in each axis, which splits the problem into small ones."""
    size = len(basis.indices)
    values, vectors = np.zeros(max(size, count)), np.zeros((size, max(size, count)))
    parities = (basis.indices % 2) @ 2 ** np.arange(basis.indices.shape[1])
    for parity in np.unique(parities):
        members = np.flatnonzero(parities == parity)
        block = np.ix_(members, members)
        values[members], vectors[block] = np.linalg.eigh(basis.covariance[block])
    order = np.argsort(-values, kind="stable")[:count]
    values = np.maximum(values[order], 0)
    return values, vectors[:, order] * np.sqrt(values)


def _canonical(eigenvalues: Array, vectors: Array, gram: Array | None) -> Array:
    """Fix the signs, and the rotation within each repeated eigenvalue, which rounding would choose.

    Each mode in turn points along the first basis function that lies well within what is left of its
    eigenspace. On a box, that is the product of +cos and +sin with the lowest index in x.
    """
    overlaps = vectors if gram is None else gram @ vectors
    count = np.count_nonzero(eigenvalues)
    distinct = -np.diff(eigenvalues[:count]) > 1e-8 * eigenvalues[1:count] + 1e-15 * eigenvalues[0]
    canonical = vectors.copy()
    for cluster in np.split(np.arange(count), np.flatnonzero(distinct) + 1):
        left = overlaps[:, cluster]
        for mode in cluster:
            norms = np.linalg.norm(left, axis=1)
            probe = np.argmax(norms >= 0.618 * norms.max())  # a ratio that no symmetry produces
            direction = left[probe] / norms[probe]
            canonical[:, mode] = vectors[:, cluster] @ direction
            left = left - np.outer(left @ direction, direction)
    return canonical
