"""Finding out early that a Galerkin system is not positive definite.

Every test here exhibits some `v = y (x) z` with `v^T A v < 0`, so none refuses a definite system.
"""

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.blocks import pieces
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.krylov import NotDefinite
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.solvers.deterministic import solve_with_mean

_NEARLY_SINGULAR = 0.05


def _lowest_mode(matrix: sp.csr_matrix) -> Array:
    matrix = matrix + matrix.T
    if matrix.shape[0] <= 200:
        return np.linalg.eigh(matrix.toarray())[1][:, 0]
    from scipy.sparse.linalg import ArpackError, eigsh

    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    try:
        return eigsh(matrix, k=1, which="SA", v0=start, tol=1e-4, maxiter=300)[1][:, 0]
    except ArpackError:
        return start / np.linalg.norm(start)


def check_diagonal(operator: KroneckerOperator) -> Array | None:
    """Raise NotDefinite if the block `sum_l K_l[i, i] G_l` of one of the likeliest nodes is indefinite.

    Returns the weights `z^T G_l z` of a chaos vector that comes close to failing, if there is one.
    """
    system, group = operator.system, operator.group
    if not (system.elliptic or system.symmetric):
        return None
    entries = operator.pattern.diagonal_entries()
    bounds = np.array([abs(matrix).sum(axis=1).max() for matrix in system.stochastic])
    first = 2 * system.stochastic[0].diagonal() - np.ravel(abs(system.stochastic[0]).sum(axis=1))
    margin = first.min() * (1 - _NEARLY_SINGULAR)
    parts = (system.values[entries[piece]] for piece in pieces(len(entries), 8 * operator.terms))
    if not group.any(any((margin * part[:, 0] <= np.abs(part[:, 1:]) @ bounds[1:]).any() for part in parts)):
        return None  # Gershgorin's discs stay positive
    diagonals = system.values[entries]
    spread = np.abs(diagonals[:, 1:]) * bounds[1:]
    size = np.maximum(np.abs(diagonals[:, 0]), 1e-300)
    candidates = []
    for order in (1, 2, np.inf):
        with np.errstate(over="ignore"):
            risk = np.linalg.norm(spread, order, axis=1) / size if spread.size else -diagonals[:, 0]
        mine = [float(risk.max()), diagonals[risk.argmax()].tolist()] if len(risk) else [-np.inf, []]
        candidates.append(np.array(max(group.allgather(mine))[1]))

    def examine() -> list[Array]:
        modes = [_lowest_mode(operator.stochastic_sum(row / (np.abs(row).max() or 1))) for row in candidates]
        return [np.array([z @ (matrix @ z) for matrix in system.stochastic]) for z in modes]

    suspect = None
    for weights in group.decide(examine):
        lowest = -group.max((-(diagonals @ weights) / size).max(initial=-np.inf))
        if lowest < 0:
            raise NotDefinite
        if lowest < _NEARLY_SINGULAR * abs(weights[0]):
            suspect = weights
    return suspect


def check_suspect(mean: MeanProblem, weights: Array) -> None:
    """Raise NotDefinite if CG meets negative curvature in `sum_l weights[l] K_l`."""
    operator = mean.operator
    if operator.system.symmetric:
        rhs = np.random.default_rng(operator.group.rank).standard_normal(operator.rows)
        solve_with_mean(mean, weights, rhs, 1e-6)
