"""How the tolerance compares with the sizes in a problem: its rounding, its offset and its random part."""

import math

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.tensor import Tensor, residual_tensor
from lrsg_mpi.solvers.deterministic import solve_with_mean


def heaviest_column(operator: KroneckerOperator) -> Array:
    """Local rows of the right-hand side's largest chaos mode."""
    group, rhs = operator.group, operator.rhs
    squares = ((rhs.z @ group.sum(rhs.y.T @ rhs.y)) * rhs.z).sum(axis=1)
    return rhs.y @ rhs.z[int(group.broadcast(squares.argmax()))]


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


def _reached_modes(operator: KroneckerOperator) -> Array | None:
    """Unit columns for the constant, and the modes of F and of a fixed field's image; None if many."""
    reached = operator.rhs.z.any(axis=1)
    for matrix in operator.system.stochastic:
        reached[matrix[:, :1].nonzero()[0]] = True
    modes = np.union1d([0], np.flatnonzero(reached))
    if len(modes) > 2 * operator.terms + 8:
        return None
    return (np.arange(operator.n_xi)[:, None] == modes).astype(np.float64)


def share_without_offset(operator: KroneckerOperator) -> float:
    """The least residual that a constant leaves, relative to F.

    With a wall at 293 K it is tiny: F is then mostly the lifted offset, which says nothing about the rest.
    """
    group, modes = operator.group, _reached_modes(operator)
    if modes is None:
        return 1.0
    image = Tensor(operator, images=[LowRank(np.ones((operator.rows, 1)), modes[:, :1])]).times(modes)
    rhs = Tensor(operator, [operator.rhs]).times(modes)
    overlap, squares = group.sum(np.array([np.vdot(image, rhs), np.vdot(image, image)]))
    if overlap**2 < 0.75 * squares * operator.rhs_norm**2 or not squares:
        return 1.0
    rhs -= overlap / squares * image
    return math.sqrt(group.total(np.vdot(rhs, rhs))) / operator.rhs_norm


def random_share(operator: KroneckerOperator, solution: LowRank) -> float:
    """What drives the fluctuations, relative to F: the mean's residual outside the constant mode."""
    modes = _reached_modes(operator)
    if modes is None:
        return 1.0
    mean = (solution.y[: operator.rows, : solution.rank] @ solution.z[0])[:, None]
    forcing = residual_tensor(operator, LowRank(mean, modes[:, :1])).times(modes[:, 1:])
    return math.sqrt(operator.group.total(np.vdot(forcing, forcing))) / (operator.rhs_norm or 1.0)
