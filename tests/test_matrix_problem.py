import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from bare_systems import (
    kronecker_solve,
    legendre_matrices,
    random_terms,
    stiffness,
    unsymmetric_system,
    with_boundary_rows,
)
from pde_support import galerkin

from lrsg_mpi import InputError, MatrixProblem
from lrsg_mpi.backends.group import Group
from lrsg_mpi.stochastic.index_sets import total_degree_indices
from lrsg_mpi.verification.registry import rebuild

SIDE = 7
SIZE = SIDE**2
K = random_terms(SIDE)
F = np.cos(np.arange(SIZE))
G = legendre_matrices(total_degree_indices(2, 3))
FIRST = np.eye(10, 1)
EDGE = np.arange(SIDE)


def solved_directly(problem):
    """The discretisation, and the solution of its system in the user's rows."""
    part = galerkin(problem)
    system = part.system
    spatial = [system.matrix(weights, system.rows) for weights in np.eye(len(system.stochastic))]
    whole = np.zeros((part.n_x, system.n_xi))
    whole[part.row_nodes] = kronecker_solve(spatial, system.rhs_y, system.stochastic, system.rhs_z)
    whole[part.fixed_nodes, 0] = part.fixed_values
    return part, whole


@pytest.mark.parametrize("sign", [1, -1])
def test_without_g_the_variables_are_uniform_on_minus_one_to_one(sign):
    part, found = solved_directly(MatrixProblem([sign * term for term in K], sign * F))
    np.testing.assert_allclose(found, kronecker_solve(K, F[:, None], G, FIRST), atol=1e-12)
    assert part.system.symmetric and (part.system.matrix(np.eye(3)[0], SIZE).diagonal() > 0).all()
    assert [variable.distribution.support for variable in part.chaos.variables] == [(-1, 1)] * 2


def test_general_terms_survive_files_and_the_record(tmp_path):
    spatial, f, stochastic, g = system = unsymmetric_system(SIDE)
    paths = [tmp_path / f"{number}.mtx" for number in range(8)]
    for path, matrix in zip(paths, [*spatial, f.T, *stochastic, sp.coo_matrix(g)], strict=True):
        scipy.io.mmwrite(path, matrix)
    problem = MatrixProblem(paths[:3], str(paths[3]), paths[4:7], paths[7])
    part, found = solved_directly(problem)
    np.testing.assert_allclose(found, kronecker_solve(*system), atol=1e-12)
    assert part.chaos is None and not part.system.symmetric and not part.system.elliptic
    for path in paths:
        path.unlink()
    assert np.array_equal(solved_directly(rebuild(problem.record(Group())))[1], found)


@pytest.mark.parametrize("seed", range(12))
def test_symmetry_is_that_of_the_whole_sum(seed):
    random = np.random.default_rng(seed)
    left, right = sp.random(9, 9, 0.3, random_state=seed).toarray(), random.random((4, 4))
    left[0, 1] = 1
    pairs = [
        [(left, right), (left.T, right.T)],
        [(left - left.T, right - right.T)],
        [(left + left.T, right), (left + left.T, right.T)],
        [(left, right), (left.T, right)],
        [(left + left.T, right)],
        [(left + left.T + 1e-7 * left, right + right.T)],
    ][seed % 6]
    spatial, stochastic = zip((50 * np.eye(9), np.eye(4)), *pairs, strict=True)
    whole = sum(map(np.kron, spatial, stochastic))
    system = galerkin(MatrixProblem(spatial, np.ones(9), stochastic, np.ones(4))).system
    assert system.symmetric == np.allclose(whole, whole.T, rtol=0, atol=1e-13) == (seed % 6 < 3)


@pytest.mark.parametrize("given_g", [False, True])
@pytest.mark.parametrize(
    ("style", "value"), [("identity", 0), ("identity", 2), ("repeated", 0), ("penalty", 0), ("penalty", 2)]
)
def test_dirichlet_rows_are_taken_out_and_symmetry_returns(style, value, given_g):
    f = F.copy()
    f[EDGE] = value * (1 + EDGE)
    spatial = [with_boundary_rows(term, EDGE, number == 0) for number, term in enumerate(K)]
    expected = kronecker_solve(spatial, f[:, None], G, FIRST)
    if style == "repeated":
        spatial = [with_boundary_rows(term, EDGE, 1) for term in K]
    elif style == "penalty":
        spatial = [K[0] + sp.diags(1e30 * (np.arange(SIZE) < SIDE)), *K[1:]]
        f[EDGE] *= 1e30
    part, found = solved_directly(MatrixProblem(spatial, f, *((G, FIRST) if given_g else ())))
    np.testing.assert_allclose(found, expected, atol=1e-11)
    assert part.system.symmetric and sorted(part.fixed_nodes) == EDGE.tolist()


def test_unsorted_rows_duplicates_and_empty_terms_are_merged_and_left_untouched():
    shuffled = sp.csr_matrix(([1, 2, 2, 0, 5], [1, 0, 0, 0, 1], [0, 3, 5]))
    problem = MatrixProblem([shuffled, sp.csr_matrix((2, 2))], [6, 10], degree=1)
    np.testing.assert_allclose(solved_directly(problem)[1], [[1, 0], [2, 0]])
    assert shuffled.indices.tolist() == [1, 0, 0, 0, 1]


def test_random_boundary_values_stay_in_the_system():
    spatial = [with_boundary_rows(term, EDGE, number == 0) for number, term in enumerate(K)]
    g = np.linspace(1, 2, 10)[:, None]
    part, found = solved_directly(MatrixProblem(spatial, F, G, g))
    np.testing.assert_allclose(found, kronecker_solve(spatial, F[:, None], G, g), atol=1e-11)
    assert not len(part.fixed_nodes)


FLOATING = stiffness(4, lambda x, y: 1 + x)
REFUSED = [
    (([], F), "at least one"),
    ((K, F, G), "G is given without g"),
    ((K, F, G[:2], FIRST), "one G per K"),
    ((K, F, None, None, 1.5), "degree"),
    (([K[0], K[1][:5, :5]], F), r"K\[1\] is 5 x 5, but K\[0\] is 49 x 49"),
    (([K[0][:5]], F), "square"),
    ((K, F[1:]), r"f is 48 x 1, but K\[0\] has 49 rows"),
    ((K, F, G, FIRST[1:]), r"g is 9 x 1, but G\[0\] has 10 rows"),
    ((K, F, G, np.ones((10, 2))), "f has 1 columns, but g has 2"),
    ((K, np.ones((SIZE, 2))), "G and g are not given"),
    ((K, F + np.inf), "must be finite"),
    (([K[0], 1j * K[1]], F), r"K\[1\] is complex"),
    (([K[0], None], F), "not a matrix"),
    (([with_boundary_rows(term, [3], 0) for term in K], F), "Row 4 .* singular"),
    (([with_boundary_rows(term, [3], 0).T for term in K], F), "Column 4 .* singular"),
    (([sp.coo_matrix((2 * 10**9,) * 2)], F), "some row is empty"),
    (([sp.block_diag([K[0], FLOATING])], np.ones(65)), "16 rows connected to row 50"),
    (([FLOATING], np.ones(16), [np.eye(2)], np.ones(2)), "is singular"),
    (([with_boundary_rows(term, EDGE, 1) for term in K], F), "set them to zero in the other K"),
    (([K[0]] * 200, F, None, None, 20), "would not fit in memory"),
]


@pytest.mark.parametrize(("arguments", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_bad_systems_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        galerkin(MatrixProblem(*arguments))
