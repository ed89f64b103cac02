"""What a system's entries tell: its symmetry, and whether it is singular. All here is collective."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.near_null import orthonormal
from lrsg_mpi.errors import InputError
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.factor_bounds import bounds
from lrsg_mpi.stochastic.factors import Factor
from lrsg_mpi.systems.terms import Terms

_ASYMMETRY = 1e-11  # relative; assembly leaves less than this
_ROUNDING = 1e-14  # of the sizes of a row's entries
_REACH = 5.0  # standard deviations, at which the range of an unbounded variable is taken to end


def refuse_floating_piece(terms: Terms, deciding: int, name: str) -> None:
    """Refuse if the first `deciding` terms all map the constant on some connected piece to zero."""
    anchored = np.zeros(terms.size, dtype=bool)
    for values in terms.values.T[:deciding]:
        anchored |= np.abs(terms.row_sums(values)) > _ROUNDING * terms.row_sums(np.abs(values))
    # Each row gets the lowest number among the rows that it is connected to, or -1 if one is anchored.
    labels = np.where(anchored, -1, terms.nodes)
    extent = len(terms.extended(labels))
    indptr = np.pad(terms.indptr, (0, extent - terms.size), "edge")
    graph = sp.csr_matrix((np.ones(len(terms.columns), bool), terms.columns, indptr), (extent, extent))
    count, piece = connected_components(graph, directed=False)
    while True:
        lowest = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(lowest, piece, terms.extended(labels))
        before, labels = labels, lowest[piece[: terms.size]]
        if not terms.group.any((labels != before).any()):
            break
    if (first := terms.first_node(labels >= 0)) is not None:
        members = int(terms.group.total(np.sum(labels == first)))
        raise InputError(
            f"{name} is singular: the {members:,} rows connected to row {first + 1} "
            "(counting from 1) each sum to zero. Apply a Dirichlet condition or a reaction term there."
        )


def refuse_rigid_motion(terms: Terms, modes: Array, name: str) -> None:
    """Refuse if term 0 annuls a combination of the near-null `modes` (rows, modes)."""
    group, mean = terms.group, terms.values[:, 0]
    sizes = terms.row_sums(np.abs(mean))
    images = terms.applied(mean, terms.extended(orthonormal(modes, group)))
    images /= np.where(sizes > 0, sizes, 1)[:, None]
    # From triangular factors: a Gram matrix would lose the small singular values.
    triangles = group.gather(np.asarray(np.linalg.qr(images, mode="r")) if images.size else images)
    free = group.from_root(lambda: int(np.sum(np.linalg.svd(np.vstack(triangles))[1] < _ROUNDING)))
    if free:
        raise InputError(
            f"{name} is singular: nothing resists {free} of its rigid-body motions. Fix enough components "
            "to stop every translation and rotation."
        )


def is_symmetric(spatial: Terms, stochastic: Sequence[sp.csr_matrix] | None) -> bool:
    """Whether `sum_l G_l (x) K_l` is symmetric, even if its terms are not. Without G_l: whether all K_l are.

    Its skew part is `sum sym(G_l) (x) skew(K_l) + sum skew(G_l) (x) sym(K_l)`, and the two sums are
    orthogonal. A QR factor of the G parts stands in for them, so neither sum is formed.
    """
    count = spatial.values.shape[1]
    sizes, parts = np.ones(count), None
    if stochastic is not None:
        both = Terms.of(stochastic, np.eye(count), np.arange(stochastic[0].shape[0]), Group())
        own, mirror = _entry_pairs(both, *both.mirrored(), slice(None))
        parts = [np.transpose(np.linalg.qr(part, mode="r")) for part in (own + mirror, own - mirror)]
        sizes = np.linalg.norm(own, axis=0)
    scale = spatial.extended(np.sqrt(spatial.row_sums(spatial.magnitudes(sizes))))
    mirrors, foreign = spatial.mirrored()

    def is_skew(chunk: slice) -> bool:
        own, mirror = _entry_pairs(spatial, mirrors, foreign, chunk)
        skew = own - mirror
        if parts:
            skew = np.hstack([skew @ parts[0], (own + mirror) @ parts[1]])
        allowed = _ASYMMETRY * scale[spatial.rows[chunk]] * scale[spatial.columns[chunk]]
        return bool(np.any(np.abs(skew) > allowed[:, None]))

    return not spatial.group.any(any(map(is_skew, spatial.chunks())))


def _entry_pairs(terms: Terms, mirrors: Array, foreign: Array, chunk: slice) -> tuple[Array, Array]:
    numbers = mirrors[chunk]
    images = terms.values[np.maximum(numbers - 1, 0)]
    images[numbers <= 0] = foreign[-numbers[numbers <= 0]]
    return terms.values[chunk], images


def vanishing_diagonal(terms: Terms, factors: Sequence[Factor], variables: Sequence[Variable]) -> list[str]:
    """A warning if the variables can take a positive diagonal entry to zero."""
    laws = [variable.distribution for variable in variables]
    (ranges,) = terms.group.decide(lambda: [np.array([bounds(f, laws, _REACH) for f in factors])])
    least = np.minimum(terms.diagonal * ranges[:, 0], terms.diagonal * ranges[:, 1]).sum(axis=1)
    row = terms.first_node((terms.diagonal[:, 0] > 0) & (least < -1e-12 * terms.diagonal[:, 0]))
    if row is None:
        return []
    return [
        f"With each K-factor at its worst, the diagonal of row {row + 1} (counting from 1) is negative, so "
        "the system may be singular for some values of the variables. Narrow their ranges, and make a "
        "stiffness lognormal or truncated-normal, not normal."
    ]
