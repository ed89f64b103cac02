"""Direct solves of discretised problems, independent of the low-rank solvers."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from lrsg_mpi.backends.group import Group
from lrsg_mpi.problems.discretisation import LinearOutput
from lrsg_mpi.problems.sizing import require_room_for_basis

EXAMPLES = Path(__file__).parents[1] / "examples"
MESHES = Path(__file__).parent / "meshes"
SQUARE = [[0, 1], [0, 1]]
CUBE = [[0, 1]] * 3


def galerkin(problem, group=None):
    """The discretisation's members, with its system in the starting basis and its certain weights."""
    parts = problem.discretise(group or Group())
    require_room_for_basis(group or Group(), len(parts.variables), problem.starting_degree())
    chaos = parts.chaos(problem.starting_degree())
    plain = {
        name: o.weights.columns[:, 0] for name, o in parts.outputs.items() if isinstance(o, LinearOutput)
    }
    found = {"chaos": chaos, "system": parts.system(chaos), "data": parts.boundary_values(chaos)}
    found |= {"nodes": parts.nodes, "fixed_values": parts.dirichlet.columns[:, 0], "quantities": plain}
    return SimpleNamespace(**vars(parts) | found)


def spatial_matrices(system):
    shape = (system.rows, system.rows)
    return [
        sp.csr_matrix((column, system.indices, system.indptr), shape=shape) for column in system.values.at().T
    ]


def coefficients(parts):
    """The whole Galerkin solution, (nodes in the user's order, n_xi)."""
    system = parts.system
    matrix = sum(sp.kron(k, g) for k, g in zip(spatial_matrices(system), system.stochastic, strict=True))
    solution = np.zeros((parts.n_x, system.n_xi))
    rows = spsolve(sp.csc_matrix(matrix), (system.rhs_y @ system.rhs_z.T).ravel())
    solution[parts.row_nodes] = rows.reshape(system.rows, -1)
    solution[parts.fixed_nodes] = parts.data.y @ parts.data.z.T
    return solution


def direct(problem):
    return coefficients(galerkin(problem))


def quantities(problem):
    """Each quantity's chaos coefficients."""
    parts = galerkin(problem)
    solution = coefficients(parts)[parts.nodes]
    return {name: weights @ solution for name, weights in parts.quantities.items()}
