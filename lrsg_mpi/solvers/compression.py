"""Cutting a solution to the smallest rank that the tolerance allows."""

import math

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels import loops
from lrsg_mpi.linalg.blocks import allocate, multiply_in_place, pieces
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem

_AIM = 0.985  # of the tolerance: leaves room for the model's error, so that one exact check suffices
_DEEPEST = 0.03  # of the tolerance: lighter columns are the iteration's noise
_WORTH_A_CHECK = 0.03  # the share of the rank that another exact residual must be able to save


def sort_columns(mean: MeanProblem, solution: LowRank) -> Array:
    """Rotate both factors, in place, so that columns matter less and less to the residual.

    Returns the residual that cutting to rank 0, 1, ... would add, squared. The order comes from the SVD of
    `K y` rather than of y, as dropping a column changes the residual by its image.
    """
    operator = mean.operator
    y, indptr = operator.with_ghosts(solution.y), operator.pattern.indptr
    gram, image = np.zeros((solution.rank, solution.rank)), None
    for piece in pieces(operator.rows, 8 * solution.rank):
        image = allocate(piece.stop, solution.rank) if image is None else image[: piece.stop - piece.start]
        loops.multiply(indptr[piece.start : piece.stop + 1], *mean.matrix.arrays[1:], y, image, False)
        gram += image.T @ image
    gram = operator.group.sum(gram)

    def decompose() -> list[Array]:
        # Columns fall by many orders of magnitude. Scaling them first keeps the small ones' digits.
        lengths = np.sqrt(np.diag(gram))
        lengths[lengths == 0] = 1e-30 * lengths.max() or 1.0
        values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
        _, singular, right = np.linalg.svd(np.sqrt(np.abs(values))[:, None] * vectors.T * lengths)
        z = solution.z @ right.T
        signs = np.sign(z[np.abs(z).argmax(axis=0), np.arange(solution.rank)])
        return [singular, right.T * signs, z * signs]

    singular, rotation, solution.z = operator.group.decide(decompose)
    multiply_in_place(solution.y[: operator.rows], rotation)
    squares = (singular * mean.scale / operator.rhs_norm) ** 2
    return np.append(np.cumsum(squares[::-1])[::-1], 0.0)


def smallest_rank(tails: Array, room: float) -> int:
    """The fewest columns, at least one, whose cut adds no more than `room` to the squared residual."""
    return min(max(1, int(np.count_nonzero(tails > room))), len(tails) - 1)


def compress(
    mean: MeanProblem, solution: LowRank, estimate: float, tol: float, max_rank: int, spread_loss: float
) -> tuple[int, float]:
    """Sort the columns; return how many to keep and their exact residual. `estimate` is that of all columns.

    The model `residual^2 = base + weight * tail` proposes a rank, and each exact residual corrects it.
    Whatever the tolerance, the columns cut weigh at most `spread_loss` times those after the first.
    """
    if not math.isfinite(estimate):
        return min(solution.rank, max_rank), math.inf
    tails = sort_columns(mean, solution)
    most = min(solution.rank, max_rank)
    base, weight = estimate**2, 1.0
    least = smallest_rank(tails, max(spread_loss**2 * tails[1], (_DEEPEST * tol) ** 2))
    failed, passed = least - 1, None
    rank = min(max(smallest_rank(tails, (_AIM * tol) ** 2 - base), least), most)
    while True:
        residual = mean.operator.relative_residual(LowRank(solution.y, solution.z[:, :rank]))
        if residual <= tol:
            passed = rank, residual
        elif rank == most:
            return rank, residual
        else:
            failed = rank
        surplus = residual**2 - base - weight * tails[rank]
        if tails[rank] > 0.3 * residual**2 and residual**2 > base:
            weight = (residual**2 - base) / tails[rank]
        else:
            base = max(base + surplus, 0.0)
        rank = max(smallest_rank(tails, (0.995 * tol**2 - base) / weight), failed + 1)
        if passed is not None and passed[0] - rank < max(1, _WORTH_A_CHECK * passed[0]):
            return passed
        rank = min(rank, most)
