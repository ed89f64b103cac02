import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from bare_systems import (
    kronecker_solve,
    legendre_matrices,
    random_terms,
    unsymmetric_system,
    with_boundary_rows,
)
from pde_support import galerkin

from lrsg_mpi import Diffusion, InputError, MatrixProblem, load, solve, verify
from lrsg_mpi.options import METHODS
from lrsg_mpi.stochastic.index_sets import total_degree_indices


def skew_terms_with_a_symmetric_sum(side):
    _, f, _, g = unsymmetric_system(side)
    shift, step = 0.04 * sp.eye(side**2, k=1), np.eye(6, k=1)
    return [random_terms(side)[0], shift, shift.T], f, [np.eye(6), step, step.T], g


def random_boundary_values(side):
    spatial, *rest = unsymmetric_system(side)
    return [
        with_boundary_rows(term, np.arange(side), number == 0) for number, term in enumerate(spatial)
    ], *rest


def mean_term_last(side):
    spatial, f, stochastic, g = unsymmetric_system(side)
    return spatial[::-1], f, stochastic[::-1], g


def sylvester_equation(side):
    _, f, stochastic, g = unsymmetric_system(side)
    return [random_terms(side)[0], sp.identity(side**2)], f, [np.eye(6), stochastic[0]], g


def diagonal_matrices(side):
    _, f, stochastic, g = unsymmetric_system(side)
    return [sp.diags(1.0 + np.arange(side**2)), sp.identity(side**2)], f, stochastic[:2], g


def assert_solves(system, **options):
    solution, expected = solve(MatrixProblem(*system), tol=1e-8, **options), kronecker_solve(*system)
    assert solution.converged, solution.reason
    np.testing.assert_allclose(solution.y @ solution.z.T, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_an_unsymmetric_sum(method):
    assert_solves(unsymmetric_system(16), method=method)


@pytest.mark.parametrize(
    "build",
    [
        skew_terms_with_a_symmetric_sum,
        random_boundary_values,
        mean_term_last,
        sylvester_equation,
        diagonal_matrices,
    ],
)
def test_unusual_sums_match_the_assembled_system(build):
    assert_solves(build(16))


def test_boundary_values_with_the_users_g_reach_the_result_file(tmp_path):
    spatial = [
        with_boundary_rows(term, np.arange(8), number == 0) for number, term in enumerate(random_terms(8))
    ]
    system = spatial, np.ones((64, 1)), legendre_matrices(total_degree_indices(2, 2)), np.eye(6, 1)
    solve(MatrixProblem(*system), tol=1e-9).save(tmp_path / "result.h5")
    np.testing.assert_allclose(load(tmp_path / "result.h5").mean(), kronecker_solve(*system)[:, 0], rtol=1e-7)
    assert verify(tmp_path / "result.h5").passed


def test_a_symmetric_sum_that_is_not_definite_is_refused():
    mean = random_terms(16)[0]
    with pytest.raises(InputError, match="not positive definite"):
        solve(MatrixProblem([mean, 2 * mean], np.ones(256)))


def test_the_exported_benchmark_gives_the_reference_variance_and_verifies_alone(tmp_path):
    benchmark = Diffusion(level=4, corr_length=4, terms=5)
    part = galerkin(benchmark)
    system = part.system
    paths = [tmp_path / f"K{term}.mtx" for term in range(6)]
    for path, weights in zip(paths, np.diag([1, *[np.sqrt(3)] * 5]), strict=True):
        scipy.io.mmwrite(path, system.matrix(weights, system.rows))
    solution = solve(MatrixProblem(paths, system.rhs_y @ system.rhs_z[0]), tol=1e-9)
    built_in = solve(benchmark, tol=1e-9)
    np.testing.assert_allclose(
        solution.y @ solution.z.T, (built_in.y @ built_in.z.T)[part.row_nodes], atol=1e-9
    )
    assert solution.variance().max() == pytest.approx(1.1827165e-05, rel=1e-6)
    solution.save(tmp_path / "result.h5")
    for path in paths:
        path.unlink()
    assert np.array_equal(load(tmp_path / "result.h5").mean(), solution.mean())
    assert verify(tmp_path / "result.h5").passed
