"""The Karhunen-Loeve eigenproblem on any domain, by Galerkin's method in a basis on its bounding box.

The kernel is `sum_jk phi_j(x) C_jk phi_k(y)` on the box. With `C = L L^T` and the functions' Gram matrix
B over the domain, the eigenpairs (lambda, w) of `L^T B L` give the scaled modes `L w`. No eigenvalue is
ever divided by, so tiny ones do no harm.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.box_basis import BoxBasis, fit_basis
from lrsg_mpi.stochastic.covariance import SeparatedKernel
from lrsg_mpi.stochastic.domain_rule import DomainRule

MAX_TERMS = 500
TOLERANCE = 1e-3  # on the relative change of the eigenvalues from one basis to the next
_BASIS_SIZES = (130, 300, 700, 1600, 3600)
_ROUNDING = 1e-12  # eigenvalues under this share of the first are noise
_SPARE_PAIRS = 24  # to see the end of a cluster that the last term cuts


@dataclass(frozen=True)
class Modes:
    basis: BoxBasis
    eigenvalues: Array  # over the box's volume
    vectors: Array  # (functions, terms), of sqrt(lambda_i) a_i
    change: float  # of the eigenvalues, relative, since the last smaller basis


@dataclass(frozen=True)
class Domain:
    extents: Array  # the bounding box's sides in correlation lengths
    fill: float  # the share of that box which the domain takes
    rule: DomainRule | None  # None where the domain is the box
    points: int  # of the mesh's quadrature rule

    def quadrature_error(self, terms: int) -> float:
        """By Weyl's law, about the squared ratio of a cell to the last mode's half wave."""
        return 0.0 if self.rule is None else (terms / self.points) ** (2 / len(self.extents))


def leading_modes(kernel: SeparatedKernel, domain: Domain, terms: int | None, variance: float) -> Modes:
    """`terms` modes, or else the fewest, up to MAX_TERMS, that capture the share `variance`."""
    target = (variance - 1e-10) * domain.fill  # closer to 1, only rounding would be left to capture
    previous = np.empty(0)
    for size in (size for size in _BASIS_SIZES if size >= 2 * (terms or 0)):
        basis = fit_basis(kernel, domain.extents, size)
        gram = None
        if domain.rule is not None:
            gram = basis.gram(*domain.rule.on_grid([2 * len(factor) - 1 for factor in basis.factors]))
        most = terms or min(size // 2, MAX_TERMS)
        eigenvalues, vectors = _eigenpairs(basis.covariance, gram, most + _SPARE_PAIRS)
        needed = terms or 1 + int(np.searchsorted(np.cumsum(eigenvalues), target))
        count = min(needed, most)
        change = np.inf
        if len(previous) >= count:
            scale = eigenvalues[:count] + 100 * _ROUNDING * eigenvalues[0]
            change = np.max(np.abs(eigenvalues[:count] - previous[:count]) / scale)
        settled = change <= max(TOLERANCE, domain.quadrature_error(count))
        # The eigenvalues fall, which bounds what further terms can add. A small basis underrates them.
        reach = eigenvalues[:count].sum() + (MAX_TERMS - count) * eigenvalues[count - 1]
        hopeless = count >= MAX_TERMS / 2 and (1 + 70 / size) * reach < target
        if hopeless or (settled and (needed <= most or most == MAX_TERMS)):
            break
        previous = eigenvalues
    significant = eigenvalues > _ROUNDING * eigenvalues[0]
    eigenvalues = np.where(significant, eigenvalues, 0.0)
    vectors = _canonical(eigenvalues, vectors * significant, gram)
    return Modes(basis, eigenvalues[:count], vectors[:, :count], float(change))


def _eigenpairs(covariance: Array, gram: Array | None, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues and their scaled modes; zeros past the numerical rank."""
    triangle, pivots, rank, _ = scipy.linalg.lapack.dpstrf(covariance, tol=1e-16 * covariance.max(), lower=1)
    root = np.tril(triangle)[np.argsort(pivots), :rank]
    reduced = root.T @ (root if gram is None else gram @ root)
    found = min(count, rank)
    values, rotation = scipy.linalg.eigh(reduced, subset_by_index=(rank - found, rank - 1), driver="evx")
    missing = (0, count - found)
    return np.pad(np.maximum(values[::-1], 0), missing), np.pad((root @ rotation)[:, ::-1], ((0, 0), missing))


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
