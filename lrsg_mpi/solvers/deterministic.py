"""One deterministic solve with the system's spatial matrices."""

import math

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.blocks import Workspace, allocate
from lrsg_mpi.linalg.krylov import Krylov
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.sparse import SparseRows


def solve_with_mean(mean: MeanProblem, weights: Array, rhs: Array, tol: float) -> tuple[Array, float]:
    """Solve `(sum_l weights[l] K_l) u = rhs` with the mean's AMG; return u and its relative residual."""
    operator = mean.operator
    matrix = SparseRows(operator.pattern, operator.system.values.combination(weights))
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
