import numpy as np
import pytest
import scipy.sparse as sp
from bare_systems import (
    kronecker_solve,
    legendre_matrices,
    random_terms,
    unsymmetric_system,
    with_boundary_rows,
)
from pde_support import galerkin

from lrsg_mpi import InputError, MatrixProblem, RandomField, solve
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.stochastic.index_sets import total_degree_indices

pytestmark = pytest.mark.mpi


def assert_solves(problem, expected, comm):
    solution = solve(problem, tol=1e-10, comm=comm)
    assert solution.converged
    assert sorted(
        node for nodes in group_of(comm).allgather(solution.nodes.tolist()) for node in nodes
    ) == list(range(len(expected)))
    np.testing.assert_allclose(
        solution.y @ solution.z.T, expected[solution.nodes], atol=1e-7 * abs(expected).max()
    )


@pytest.mark.parametrize("side", [2, 18])
def test_shuffled_rows_with_boundary_values_come_back_in_the_users_order(comm, side):
    shuffle = np.random.default_rng(0).permutation(side**2)
    spatial = [
        sp.csr_matrix(with_boundary_rows(term, np.arange(side), number == 0))[shuffle][:, shuffle]
        for number, term in enumerate(random_terms(side))
    ]
    f = np.cos(shuffle)[:, None]
    expected = kronecker_solve(spatial, f, legendre_matrices(total_degree_indices(2, 2)), np.eye(6, 1))
    assert_solves(MatrixProblem(spatial, f, degree=2), expected, comm)


def test_an_unsymmetric_sum_with_the_users_g(comm):
    system = unsymmetric_system(18)
    assert_solves(MatrixProblem(*system), kronecker_solve(*system), comm)


def test_what_rank_zero_refuses_is_raised_everywhere(comm, shared_path):
    group = group_of(comm)
    with pytest.raises(InputError, match="no such file"):
        galerkin(MatrixProblem([shared_path / "absent.mtx"], np.ones(2)), group)
    with pytest.raises(InputError, match="is singular"):
        galerkin(MatrixProblem([np.array([[1, -1], [-1, 1]])], np.ones(2)), group)
    with pytest.raises(InputError, match="mesh's units"):
        RandomField("gaussian", 1, 1e-9).expand(group, np.eye(2), np.ones(2))


def test_every_process_gets_the_modes_of_a_single_one(comm):
    group = group_of(comm)
    centres = np.indices((30, 30)).reshape(2, -1).T - 14.5
    centres = centres[np.linalg.norm(centres, axis=1) < 15]
    disc = (centres, np.ones(len(centres)))
    field = RandomField("exponential", 1, 20, terms=4)
    shared = field.expand(group, *(disc if group.is_root else (None, None)))
    np.testing.assert_allclose(
        shared.evaluate(centres), field.expand(Group(), *disc).evaluate(centres), atol=1e-10
    )
