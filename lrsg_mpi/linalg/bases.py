"""Orthonormal bases, in the chaos space and in space."""

from contextlib import suppress

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.lowrank import LowRank

_SMALLEST_LENGTH = 1e-100  # whose square is safe
_WORST_CONDITION = 1e4  # whose square a second pass still mends


def triangular_factor(matrix: Array) -> Array:
    """R of a QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def complement(basis: Array, candidates: Array) -> Array:
    """Orthonormal columns, one for each candidate, that extend the orthonormal `basis` towards them."""
    for _ in range(2):
        candidates = _orthonormalised(candidates - basis @ (basis.T @ candidates))
    if np.abs(basis.T @ candidates).max(initial=0) > 1e-13:  # some candidates lay in the basis
        candidates = np.linalg.qr(np.hstack([basis, candidates]))[0][:, basis.shape[1] :]
    return np.ascontiguousarray(candidates)


def _orthonormalised(columns: Array) -> Array:
    """Q of a QR factorisation. Cholesky's way is all GEMMs, and serves well-conditioned columns."""
    gram = columns.T @ columns
    lengths = np.sqrt(np.diag(gram))
    if lengths.size and _SMALLEST_LENGTH < lengths.min() <= lengths.max() < 1 / _SMALLEST_LENGTH:
        with suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(np.linalg.cholesky(gram / lengths / lengths[:, None]))
            if np.abs(inverse).max() < _WORST_CONDITION:
                return columns @ (inverse / lengths).T
    return np.linalg.qr(columns)[0]


def random_complement(basis: Array, count: int, seed: int) -> Array:
    """Up to `count` random orthonormal columns that are orthogonal to `basis`."""
    count = min(count, basis.shape[0] - basis.shape[1])
    return complement(basis, np.random.default_rng(seed).standard_normal((len(basis), count)))


def spatial_complement(basis: Array, candidates: Array, group: Group) -> Array:
    """Like `complement` for rows spread over processes. Dependent candidates are dropped."""
    lengths = np.sqrt(group.sum(np.einsum("ij,ij->j", candidates, candidates)))
    candidates = candidates / np.where(lengths > 0, lengths, 1)
    for smallest in (1e-22, 1e-2):
        if basis.shape[1]:
            candidates -= basis @ group.sum(basis.T @ candidates)
        candidates = candidates @ _whitening(group.sum(candidates.T @ candidates), smallest, group)
    return candidates


def _whitening(gram: Array, smallest: float, group: Group) -> Array:
    def compute() -> list[Array]:
        values, vectors = np.linalg.eigh(gram)
        keep = values > max(smallest, 1e-14 * values.max(initial=0))
        return [vectors[:, keep] / np.sqrt(values[keep])]

    return group.decide(compute)[0]


def with_orthonormal_z(solution: LowRank, group: Group) -> LowRank:
    """The same matrix; `solution` itself if its z is orthonormal already."""
    if not group.max(np.abs(solution.z.T @ solution.z - np.eye(solution.rank)).max(initial=0)) > 1e-13:
        return solution
    z, triangle = group.decide(lambda: list(np.linalg.qr(solution.z)))
    return LowRank(solution.y @ triangle.T, z)
