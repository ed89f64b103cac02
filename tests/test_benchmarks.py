"""The two benchmarks against dense solves and reference values, on the embedded backend."""

import h5py
import numpy as np
import pytest
from benchmark_checks import METHODS, benchmark, check_against_dense_solve
from dense_reference import reference

from lrsg_mpi import ConvectionDiffusion, Diffusion, solve
from lrsg_mpi.fem.tensor_grid import stretched_nodes
from lrsg_mpi.stochastic.index_sets import total_degree_indices


@pytest.mark.parametrize("nu", [None, 1 / 50])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_matches_a_dense_kronecker_solve(method, nu):
    assert check_against_dense_solve(method, nu).as_dict()["backend"] == "serial"


@pytest.mark.parametrize(
    ("level", "c", "terms", "degree", "sigma", "mean", "variance", "energy"),
    [
        (4, 4, 5, 3, 0.05, 7.406477635e-02, 1.1827165e-05, 0.1871333493),
        (6, 4, 5, 3, 0.05, 7.385052978e-02, 1.1753409e-05, 0.1876448828),
        (6, 3, 7, 4, 0.1, 7.433382933e-02, 4.6053786e-05, 0.1882640294),
        (6, 2.5, 10, 3, 0.05, 7.384208070e-02, 1.0741409e-05, 0.1876351046),
        (5, 2, 15, 3, 0.05, 7.387973398e-02, 1.0140492e-05, 0.1875268850),
    ],
)
def test_diffusion_reference_values(level, c, terms, degree, sigma, mean, variance, energy):
    problem = Diffusion(level=level, corr_length=c, terms=terms, degree=degree, sigma=sigma)
    summary = solve(problem, tol=1e-7).as_dict()
    assert summary["converged"]
    assert summary["max_mean"] == pytest.approx(mean, rel=1e-7)
    assert summary["max_variance"] == pytest.approx(variance, rel=2e-6)
    assert summary["energy"] == pytest.approx(energy, rel=1e-7)


@pytest.mark.parametrize(
    ("nu", "mean", "variance"),
    [
        (1 / 20, 4.963583198e-02, 1.7401653e-04),
        (1 / 200, 3.429503214e-01, 5.6221141e-04),
        (1 / 600, 5.001105661e-01, 3.1203686e-04),
    ],
)
def test_convection_diffusion_reference_values(nu, mean, variance):
    solution = solve(ConvectionDiffusion(level=6, nu=nu, terms=5), tol=1e-8)
    assert solution.converged
    assert solution.mean().reshape(65, 65)[-2, 48] == pytest.approx(mean, rel=1e-6)
    assert solution.variance().max() == pytest.approx(variance, rel=1e-5)


@pytest.mark.parametrize("nu", [None, 1 / 200])
def test_reported_residual_is_that_of_the_file(nu, tmp_path):
    solution = solve(benchmark(nu, level=5, corr_length=3, terms=7))
    solution.save(tmp_path / "out.h5")
    truth = reference(5, 3.0, 0.05, 7, nu)
    with h5py.File(tmp_path / "out.h5") as file:
        assert np.allclose(file["mesh/points"], truth.points, atol=1e-13)
        u = file["solution/Y"][:] @ file["solution/Z"][:].T
        residual = truth.relative_residual(u, file["chaos/indices"][:])
        assert file.attrs["residual"] == solution.residual == pytest.approx(residual, rel=1e-6)
    assert np.allclose(u[~truth.free], np.outer(truth.data[~truth.free], np.eye(120)[0]), atol=1e-13)


@pytest.mark.parametrize(
    ("c", "terms", "tol", "most"),
    [(4, 5, 1e-5, 21), (3, 7, 1e-5, 34), (2.5, 10, 1e-5, 55), (2, 15, 1e-5, 97),
     (4, 5, 1e-6, 29), (3, 7, 1e-6, 55), (2.5, 10, 1e-6, 85), (2, 15, 1e-6, 178)],
)  # fmt: skip
def test_ranks_are_well_below_the_papers(c, terms, tol, most):
    solution = solve(Diffusion(level=7, corr_length=c, terms=terms), tol=tol)
    assert solution.converged
    assert solution.rank <= most


def test_two_columns_fewer_would_miss_the_tolerance():
    solution = solve(Diffusion(level=5, corr_length=3, terms=7))
    shorter = solution.y[:, :-2] @ solution.z[:, :-2].T

    assert reference(5, 3.0, 0.05, 7, None).relative_residual(shorter, total_degree_indices(7, 3)) > 1e-5


def test_the_95_percent_rule():
    terms = [Diffusion(corr_length=c).as_model().expansion.terms for c in (4, 3, 2.5, 2, 1.5)]
    assert terms == [5, 7, 8, 11, 17]


@pytest.mark.parametrize(
    ("c", "terms", "frequency", "level"),
    [(4, 5, 6.36, 4), (3, 7, 9.49, 4), (2.5, 10, 12.63, 5), (2, 15, 18.90, 5), (1.5, 20, 25.19, 6)],
)
def test_frequencies_and_coarse_levels_are_the_papers(c, terms, frequency, level):
    assert Diffusion(corr_length=c, terms=terms).as_model().expansion.highest_frequency == pytest.approx(
        frequency, abs=0.011
    )
    assert Diffusion(corr_length=c, terms=terms).coarse_grid(None).level == level


def test_the_boundary_layer_raises_the_coarse_level():
    grids = [ConvectionDiffusion(nu=1 / n, terms=5).coarse_grid(None) for n in (20, 100, 200, 400, 600)]
    assert [grid.level for grid in grids] == [4, 5, 5, 6, 6]
    assert "boundary layer" in grids[-1].reason


@pytest.mark.parametrize(("level", "ratio"), [(4, 1.271188), (9, 1.017688)])
def test_stretching_ratio(level, ratio):
    widths = np.diff(stretched_nodes(level))
    assert widths[1] / widths[0] == pytest.approx(ratio, abs=1e-6)
