"""One deterministic solve with the system's spatial matrices."""

import math

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Backend
from lrsg_mpi.linalg.blocks import Workspace, allocate
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.krylov import Krylov, NotDefinite
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.sparse import SparseRows
from lrsg_mpi.linalg.system import KroneckerSystem


def solve_with_mean(mean: MeanProblem, weights: Array, rhs: Array, tol: float) -> tuple[Array, float]:
    """Solve `(sum_l weights[l] K_l) u = rhs` with the mean's AMG; return u and its relative residual."""
    operator = mean.operator
    matrix = SparseRows(operator.pattern, operator.system.combination(weights))
    work = Workspace(operator.halo.extent, np.float64)
    symmetric = operator.system.symmetric
    solver = Krylov(matrix.multiply, mean.precondition, symmetric, operator.group, operator.rows, work, 30)
    norm = math.sqrt(operator.group.total(rhs @ rhs))
    steps = 30 + round(-15 * math.log10(tol))
    while True:
        u = allocate(operator.rows, 1)
        left = solver.improve(u, np.array(rhs, dtype=np.float64).reshape(-1, 1), tol * norm, steps)
        # With other weights than the mean's, slow convergence is not the preconditioner's fault.
        if left <= tol * norm or weights is not mean.weights or not mean.strengthen():
            return u[:, 0], left / (norm or 1.0)


def solve_deterministic(system: KroneckerSystem, backend: Backend, weights: Array, rhs: Array) -> Array:
    """Local rows of u in `(sum_l weights[l] K_l) u = rhs`; all NaN if the solve fails. Collective."""
    mean = MeanProblem(KroneckerOperator(system, backend), np.asarray(weights, dtype=np.float64))
    try:
        u, residual = solve_with_mean(mean, mean.weights, rhs, 1e-11)
    except NotDefinite:
        return np.full(len(rhs), np.nan)
    return u if residual < 1e-9 else np.full(len(rhs), np.nan)
