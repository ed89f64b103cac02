"""Second-order cells converge with the third order on any number of processes."""

import numpy as np
import pytest
import scipy.sparse as sp
from mesh_support import SECOND_ORDER, unit_mesh
from order_support import observed_order

from lrsg_mpi import Dirichlet, PDEProblem, Term, solve
from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.fem.elements import of_order

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("kind", SECOND_ORDER)
def test_third_order_in_l2(comm, kind, curved):
    assert 2.75 < observed_order(kind, curved=curved, comm=comm) < 3.3


@pytest.mark.parametrize("kind", SECOND_ORDER)
def test_the_first_coarse_level_holds_the_first_order_functions(comm, kind):
    """Its Galerkin product is the matrix of first order."""
    group, energies = group_of(comm), []
    for order in (1, 2):
        mesh = unit_mesh(of_order(kind, 1), 3).with_order(order)
        parts = PDEProblem(mesh, boundary={"wall": Dirichlet(where="x == 0")}).discretise(group)
        matrix = sp.csr_matrix(
            (parts.values.term(0), parts.indices, parts.indptr), (parts.rows, mesh.points.size)
        )
        nodes = np.concatenate(group.allgather(parts.row_nodes.tolist())).astype(int)
        u = np.cos(nodes[nodes < 4 ** mesh.points.shape[1]])  # at the corners
        if parts.coarsening is None:
            energies.append(group.total(np.cos(parts.row_nodes) @ (matrix[:, : len(u)] @ u)))
        else:
            fine = np.concatenate(group.allgather((parts.coarsening.prolongator @ u).tolist()))
            image = np.concatenate(group.allgather((matrix[:, : len(fine)] @ fine).tolist()))
            energies.append(
                u @ np.concatenate(group.allgather((parts.coarsening.restrictor @ image).tolist()))
            )
    assert energies[1] == pytest.approx(energies[0], rel=1e-12)


def test_the_iterations_hardly_grow_with_the_mesh(comm):
    def iterations(cells):
        mesh, terms = unit_mesh("quad9", cells), [Term("a", "x / 10")]
        problem = PDEProblem(mesh, source=1, terms=terms, boundary={"all": Dirichlet()}, degree=1)
        return solve(problem, method="full", tol=1e-8, comm=comm).iterations

    assert iterations(64) <= min(iterations(16) + 3, 14)
