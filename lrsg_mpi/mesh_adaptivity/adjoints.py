"""Solves with the transpose of the mean matrix, which tell how much a residual matters to a quantity."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.adaptivity.mean_solves import MeanSolver
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.term_values import TermValues

# Each gains two digits. An adjoint may be tiny just where the residual is largest, as in a distant layer.
_CORRECTIONS = 4


def adjoint_solutions(bench: Workbench, weights: Array) -> Array:
    """`K^-T weights` for the mean K, both of shape (local rows, columns). Collective."""
    mean, solver = bench.mean, bench.solver
    if not mean.symmetric:
        mean = MeanProblem(_transposed_mean(bench.operator), np.ones(1))
        solver = MeanSolver(mean)
    found, image = np.zeros(weights.shape), np.zeros(weights.shape)
    for _ in range(_CORRECTIONS):
        found += solver.solve(weights - mean.scale * image)[: len(found)]
        mean.matrix.multiply(mean.operator.with_ghosts(found), image)
    return found


def _transposed_mean(operator: KroneckerOperator) -> KroneckerOperator:
    """The pattern is symmetric, so only the values move."""
    system, group = operator.system, operator.group
    entries = system.values.term(0), system.indices, system.indptr
    columns = sp.csr_matrix(entries, shape=(system.rows, operator.all_rows)).tocsc()
    cuts = columns.indptr[operator.offsets[1:-1]]
    homes = np.repeat(np.arange(operator.all_rows), np.diff(columns.indptr))
    rows, values = (np.concatenate(group.exchange(np.split(part, cuts))) for part in (homes, columns.data))
    transposed = replace(
        system,
        values=TermValues.of(values[np.argsort(rows, kind="stable"), None]),
        stochastic=[sp.identity(1, format="csr")],
        rhs_y=np.zeros((system.rows, 1)),
        rhs_z=np.ones((1, 1)),
    )
    return KroneckerOperator(transposed, operator.backend)
