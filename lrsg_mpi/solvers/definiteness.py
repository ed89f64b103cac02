"""Finding out early that a Galerkin system is not positive definite.

Every test here exhibits some `v = y (x) z` with `v^T A v < 0`, so none refuses a definite system.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError, NotDefinite
from lrsg_mpi.kernels import loops
from lrsg_mpi.linalg.blocks import pieces
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.solvers.deterministic import solve_with_mean

_NEARLY_SINGULAR = 0.05  # a node's block whose least eigenvalue is a smaller share of its mean is suspect
_MEAN_AT_FAULT = (
    "The mean matrix is not positive definite, even without the random part. Check for a negative "
    "coefficient or reaction, a missing boundary condition, or the signs of your own matrices."
)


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


def diagonal_risks(operator: KroneckerOperator, stochastic: Sequence[sp.csr_matrix]) -> Array:
    """(3, rows): the 1-, 2- and largest norm of the shares by which the terms may change a diagonal entry."""
    bounds, risks = np.array([_row_sums(matrix).max() for matrix in stochastic]), np.empty((3, operator.rows))
    values = operator.system.values
    loops.diagonal_risks(values.table, values.places[operator.pattern.diagonal_entries()], bounds, risks)
    return risks


def check_diagonal(operator: KroneckerOperator) -> Array | None:
    """Raise NotDefinite if the block `sum_l K_l[i, i] G_l` of one of the likeliest nodes is indefinite.

    Returns the weights `z^T G_l z` of a chaos vector that comes close to failing, if there is one.
    """
    system, group = operator.system, operator.group
    if not (system.elliptic or system.symmetric):
        return None
    entries = operator.pattern.diagonal_entries()
    least = (2 * system.stochastic[0].diagonal() - _row_sums(system.stochastic[0])).min()
    risks = diagonal_risks(operator, system.stochastic)
    if not group.any((risks[0] >= least * (1 - _NEARLY_SINGULAR)).any()):
        return None  # Gershgorin's discs stay positive
    candidates = []
    for risk in risks:
        mine = (
            [float(risk.max()), system.values.at(entries[risk.argmax()]).tolist()] if len(risk) else [-1, []]
        )
        candidates.append(max(group.allgather(mine))[1])

    def examine() -> list[Array]:
        blocks = np.unique(candidates, axis=0)
        modes = [_lowest_mode(operator.stochastic_sum(row / (np.abs(row).max() or 1))) for row in blocks]
        return [np.array([[z @ (matrix @ z) for z in modes] for matrix in system.stochastic])]

    (weights,) = group.decide(examine)
    lowest = np.full(weights.shape[1], np.inf)
    for piece in pieces(operator.rows, 8 * operator.terms):
        diagonals = system.values.at(entries[piece])
        relative = diagonals @ weights / np.maximum(np.abs(diagonals[:, :1]), 1e-300)
        lowest = np.minimum(lowest, relative.min(axis=0))
    lowest = np.array([-group.max(-value) for value in lowest]) / np.maximum(np.abs(weights[0]), 1e-300)
    if lowest.min() < 0:
        raise NotDefinite
    return weights[:, lowest.argmin()] if lowest.min() < _NEARLY_SINGULAR else None


def _row_sums(matrix: sp.csr_matrix) -> Array:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return np.bincount(rows, np.abs(matrix.data), matrix.shape[0])


def refuse_an_indefinite_mean(mean: MeanProblem) -> None:
    """For a system that is not definite: say so if the fault is the mean's, and not the random part's."""
    operator = mean.operator
    expectations = np.array([matrix[0, 0] for matrix in operator.system.stochastic])
    diagonal = operator.system.values.combination(expectations)[operator.pattern.diagonal_entries()]
    try:
        if operator.group.any((diagonal <= 0).any()):
            raise NotDefinite
        check_suspect(mean, expectations)
    except NotDefinite:
        raise InputError(_MEAN_AT_FAULT) from None


def check_suspect(mean: MeanProblem, weights: Array) -> None:
    """Raise NotDefinite if CG meets negative curvature in `sum_l weights[l] K_l`."""
    operator = mean.operator
    if operator.system.symmetric:
        rhs = np.random.default_rng(operator.group.rank).standard_normal(operator.rows)
        solve_with_mean(mean, weights, rhs, 1e-6)
