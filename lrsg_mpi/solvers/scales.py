"""How the tolerance compares with the sizes in a problem: its rounding and its offset."""

import math

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.bases import triangular_factor
from lrsg_mpi.linalg.blocks import pieces
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.solvers.deterministic import solve_with_mean

_MOSTLY = 0.75  # the share of F's square that a constant must explain to count as an offset


def heaviest_column(operator: KroneckerOperator) -> Array:
    """Local rows of the right-hand side's largest chaos mode."""
    group, rhs = operator.group, operator.rhs
    squares = ((rhs.z @ group.sum(rhs.y.T @ rhs.y)) * rhs.z).sum(axis=1)
    return rhs.y @ rhs.z[int(group.broadcast(squares.argmax()))]


def try_preconditioner(mean: MeanProblem) -> None:
    """Solve the mean problem once, which replaces a preconditioner that fails on it."""
    if not mean.is_tried:
        solve_with_mean(mean, mean.weights, heaviest_column(mean.operator), 1e-3)
        mean.is_tried = True


def rounding_floor(mean: MeanProblem) -> float:
    """About the relative residual of the exact solution once it is rounded to double precision."""
    operator = mean.operator
    u, _ = solve_with_mean(mean, mean.weights, heaviest_column(operator), 1e-2)
    diagonal = mean.scale * mean.matrix.data[operator.pattern.diagonal_entries()]
    return (
        0.2
        * math.ulp(1.0)
        * math.sqrt(operator.group.total(np.square(diagonal * u).sum()))
        / operator.rhs_norm
    )


def share_without_offset(operator: KroneckerOperator) -> float:
    """The least residual that a constant leaves, relative to F.

    With a wall at 293 K it is tiny: F is then mostly the lifted offset, which says nothing about the rest.
    """
    group, rhs, (rows, sums) = operator.group, operator.rhs, operator.spatial.row_sums
    # The image of the constant is `sums @ modes.T`, in a few rows.
    modes = np.hstack([matrix[:, :1].toarray() for matrix in operator.system.stochastic])
    overlap = group.total(np.vdot(sums.T @ rhs.y[rows], modes.T @ rhs.z))
    squares = group.total(np.vdot(sums.T @ sums, modes.T @ modes))
    if overlap**2 < _MOSTLY * squares * operator.rhs_norm**2 or not squares > 0:
        return 1.0
    triangle = triangular_factor(np.hstack([rhs.z, -overlap / squares * modes]))
    left = 0.0
    for piece in pieces(operator.rows, 8 * triangle.shape[1]):
        block = rhs.y[piece] @ triangle[:, : rhs.rank].T
        among = slice(*np.searchsorted(rows, [piece.start, piece.stop]))
        block[rows[among] - piece.start] += sums[among] @ triangle[:, rhs.rank :].T
        left += float(np.vdot(block, block))
    return math.sqrt(group.total(left)) / operator.rhs_norm
