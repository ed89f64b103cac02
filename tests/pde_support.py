"""Direct solves of discretised problems, independent of the low-rank solvers."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from lrsg_mpi.backends.group import Group

EXAMPLES = Path(__file__).parents[1] / "examples"
MESHES = Path(__file__).parent / "meshes"
SQUARE = [[0, 1], [0, 1]]
CUBE = [[0, 1]] * 3


def spatial_matrices(system):
    shape = (system.rows, system.rows)
    return [sp.csr_matrix((column, system.indices, system.indptr), shape=shape) for column in system.values.T]


def coefficients(parts):
    """The whole Galerkin solution, (nodes in the user's order, n_xi)."""
    system = parts.system
    matrix = sum(sp.kron(k, g) for k, g in zip(spatial_matrices(system), system.stochastic, strict=True))
    solution = np.zeros((parts.n_x, system.n_xi))
    rows = spsolve(sp.csc_matrix(matrix), (system.rhs_y @ system.rhs_z.T).ravel())
    solution[parts.row_nodes] = rows.reshape(system.rows, -1)
    solution[parts.fixed_nodes, 0] = parts.fixed_values
    return solution


def direct(problem):
    return coefficients(problem.discretise(Group()))


def quantities(problem):
    """Each quantity's chaos coefficients."""
    parts = problem.discretise(Group())
    solution = coefficients(parts)[parts.nodes]
    return {name: weights @ solution for name, weights in parts.quantities.items()}
