"""A few spatial vectors that span most of a solution's error, and the problem projected on them."""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.adaptivity.mean_solves import MeanSolver
from lrsg_mpi.adaptivity.probes import Probes, residual_along
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.blocks import add_product, allocate, multiply_in_place, pieces, write_product
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.progress import pulse

_ROUGHER, _ROUGHEST = 100, 1e-3  # the slack for what only concerns the error, which is small
_ORTHOGONAL = 1e-6
_DEPENDENT = 1e-11  # a direction with a smaller squared share of unit columns is rounding


@dataclass(frozen=True)
class Subspace:
    """`v = [y, new] @ rotation` is orthonormal in the norm of the mean's diagonal."""

    new: Array
    v: Array
    rotation: Array
    projected: Array  # (terms, len(v^T), columns of [y, new]): `v^T K_l [y, new]`
    loads: Array  # `v^T rhs_y`
    novel: Array  # `K^-1 R Omega` and the adjoints as coefficients of new, which is orthogonal to y

    def missed_squares(self, columns: slice) -> float:
        """About what v lacks of the error that some random probes sketch: what each adds to the others."""
        lengths = np.linalg.norm(self.novel, axis=0)
        unit = self.novel / np.where(lengths > 0, lengths, 1)
        inverse = np.linalg.inv(unit.T @ unit + _DEPENDENT * np.eye(len(lengths)))
        return float((np.square(lengths) / np.diag(inverse))[columns].sum())


def find_subspace(
    operator: KroneckerOperator,
    solver: MeanSolver,
    solution: LowRank,
    probes: Probes,
    adjoints: Array,
    resolution: float,
) -> Subspace:
    """From y, the sketch of the error, and the solutions for `adjoints`, to about `resolution`."""
    group, rows = operator.group, operator.rows
    residuals = residual_along(
        operator, solution.y, probes.couplings, probes.loads, _rougher(solver.slack(resolution))
    )
    found = solver.solve(np.hstack([residuals, adjoints]) if adjoints.shape[1] else residuals)
    del residuals

    def inner(left: Array, right: Array) -> Array:
        total = np.zeros((left.shape[1], right.shape[1]))
        for piece in pieces(rows, 8 * (left.shape[1] + right.shape[1])):
            if left is right:  # BLAS then forms only a triangle
                scaled = left[piece] * np.sqrt(solver.diagonal[piece, None])
                total += scaled.T @ scaled
            else:
                total += left[piece].T @ (right[piece] * solver.diagonal[piece, None])
            pulse(piece.stop / rows)
        return group.sum(total)

    old = solution.y[:rows]
    to_old = _whitening(inner(old, old), group)
    new = found.copy()
    for _ in range(2):
        add_product(new, old, -to_old @ (to_old.T @ inner(old, new)))
        new = _times(new, _whitening(inner(new, new), group))
    novel, v = inner(new, found), allocate(rows, to_old.shape[1] + new.shape[1])
    del found
    write_product(v, old, np.pad(to_old, ((0, 0), (0, new.shape[1]))))
    v[:, to_old.shape[1] :] = new
    # What is left of a column that lay within y's span is rounding, and need not be orthogonal to it.
    to_v = np.eye(v.shape[1])
    if np.abs(inner(v, new) - to_v[:, to_old.shape[1] :]).max(initial=0) > _ORTHOGONAL:
        to_v = _whitening(inner(v, v), group)
        v = _times(v, to_v)
    rotation = np.zeros((solution.rank + new.shape[1], v.shape[1]))
    rotation[: solution.rank], rotation[solution.rank :] = (
        to_old @ to_v[: to_old.shape[1]],
        to_v[to_old.shape[1] :],
    )
    slack = solver.slack(resolution)
    blocks = [(solution.y, slack), (new, _rougher(slack))] if v.shape[1] else []
    projected = [operator.project(v, block, share) for block, share in blocks if block.shape[1]]
    return Subspace(
        new,
        v,
        rotation,
        np.concatenate(projected, axis=2) if projected else np.zeros((operator.terms, 0, len(rotation))),
        group.sum(v.T @ operator.rhs.y),
        novel,
    )


def _times(block: Array, matrix: Array) -> Array:
    """In place if the width stays: fresh memory is dear."""
    if matrix.shape[0] != matrix.shape[1] or not matrix.size:
        return block @ matrix
    multiply_in_place(block, matrix)
    return block


def _rougher(slack: float) -> float:
    return max(slack, min(_ROUGHER * slack, _ROUGHEST))


def _whitening(gram: Array, group: Group) -> Array:
    def compute() -> list[Array]:
        lengths = np.sqrt(np.diag(gram))
        lengths[lengths == 0] = 1.0
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        keep = values > _DEPENDENT
        return [vectors[:, keep] / np.sqrt(values[keep]) / lengths[:, None]]

    return group.decide(compute)[0]
