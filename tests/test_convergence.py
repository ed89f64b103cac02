"""Limits, edges and refusals of the solvers."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from benchmark_checks import METHODS, benchmark
from dense_reference import chaos_matrices, reference

from lrsg_mpi import Diffusion, InputError, MatrixProblem, Options, Status, Truncation, solve
from lrsg_mpi.stochastic.index_sets import total_degree_indices


def true_residual(solution, level, sigma, terms, degree, nu=None):
    truth = reference(level, 4.0, sigma, terms, nu)
    return truth.relative_residual(solution.y @ solution.z.T, total_degree_indices(terms, degree))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("nu", [None, 1 / 100])
@pytest.mark.parametrize(
    ("level", "sigma", "terms", "degree", "tol"),
    [(4, 0.05, 3, 3, 1e-10), (4, 0.0, 3, 2, 1e-5), (4, 0.05, 3, 0, 1e-5), (4, 0.05, 1, 3, 1e-8),
     (2, 0.05, 5, 3, 1e-5), (1, 0.05, 2, 2, 1e-5)],
    ids=["tight", "no-variance", "degree-0", "one-term", "below-coarse-level", "one-node"],
)  # fmt: skip
def test_edges(method, nu, level, sigma, terms, degree, tol):
    if nu and level == 1:
        level = 2  # the reference has no stretched grid of two cells
    solution = solve(
        benchmark(nu, level=level, sigma=sigma, terms=terms, degree=degree), method=method, tol=tol
    )
    assert solution.converged, solution.reason
    assert true_residual(solution, level, sigma, terms, degree, nu) <= 1.001 * tol
    assert solution.rank <= len(solution.z)


@pytest.mark.parametrize("method", METHODS)
def test_zero_right_hand_side(method):
    matrix = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (30, 30))
    solution = solve(MatrixProblem([matrix, 0.1 * matrix], np.zeros(30)), method=method)
    assert solution.converged and solution.residual == 0
    assert not solution.y.any()


def test_a_poor_coarse_stage_is_mended_by_enrichment_but_not_by_lrp():
    solution = solve(Diffusion(level=7, corr_length=2.5, terms=10), tol=1e-6, coarse_level=2)
    assert solution.converged
    assert solution.history[0].rank <= 9 < solution.rank <= 85
    fixed = solve(Diffusion(level=5), method="lrp", tol=1e-6, coarse_level=2)
    assert fixed.status is Status.STAGNATED and "fixed coarse basis" in fixed.reason
    assert fixed.residual == pytest.approx(true_residual(fixed, 5, 0.05, 5, 3), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("limit", "status"),
    [({"max_rank": 4}, Status.MAX_RANK), ({"max_iterations": 1, "restart": 2}, Status.MAX_ITERATIONS)],
)
def test_a_limit_is_named_and_the_residual_is_true(method, limit, status):
    solution = solve(Diffusion(level=5), method=method, **limit)
    assert solution.status is status and not solution.converged
    assert status.value in solution.reason
    assert solution.rank <= limit.get("max_rank", 56) and solution.iterations <= limit.get(
        "max_iterations", 99
    )
    assert solution.residual == pytest.approx(true_residual(solution, 5, 0.05, 5, 3), rel=1e-6)


def test_the_rank_limit_counts_the_column_of_the_dirichlet_data():
    solution = solve(benchmark(1 / 100, level=5), max_rank=4)
    assert (solution.rank, solution.status) == (4, Status.MAX_RANK)


@pytest.mark.parametrize("method", METHODS)
def test_a_tolerance_below_rounding_ends_with_the_reason(method):
    solution = solve(Diffusion(level=4, terms=3), method=method, tol=1e-17)
    assert solution.status is Status.STAGNATED and "rounding" in solution.reason
    assert solution.residual < 1e-9
    assert solve(Diffusion(level=4), method=method, tol=1e-17, max_rank=2).status is Status.MAX_RANK


@pytest.mark.parametrize("tol", [3e-14, 1e-13])
def test_a_tolerance_near_rounding_ends_soon(tol):
    solution = solve(Diffusion(level=6, terms=3), tol=tol)
    assert solution.iterations < 40 and solution.residual < 1e-12
    assert solution.converged == (solution.residual <= tol)


@pytest.mark.parametrize("sigma", [0.3, 0.45, 0.5, 0.52, 0.54, 0.56, 0.6, 0.7, 3.0])
def test_exactly_the_indefinite_systems_are_refused(sigma):
    truth = reference(3, 4.0, sigma, 3, None)
    blocks = [k[truth.free][:, truth.free].toarray() for k in truth.spatial]
    dense = sum(
        np.kron(k, g) for k, g in zip(blocks, chaos_matrices(total_degree_indices(3, 3)), strict=True)
    )
    problem = Diffusion(level=3, sigma=sigma, terms=3)
    if np.linalg.eigvalsh(dense)[0] > 0:
        solution = solve(problem)
        assert solution.converged
        assert any("negative" in warning for warning in solution.as_dict()["warnings"]) == (sigma > 0.35)
    else:
        with pytest.raises(InputError, match=r"not positive definite.*sigma"):
            solve(problem)


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (Diffusion(level=17), {}, "grid of .* would not fit"),
        (Diffusion(terms=500, degree=10), {}, "chaos basis .* would not fit"),
        (Diffusion(level=8, terms=15, degree=7), {"method": "full"}, "full, with .* the estimate is"),
    ],
)
def test_what_cannot_fit_is_refused_with_an_estimate(problem, options, words, monkeypatch):
    monkeypatch.setattr("lrsg_mpi.backends.memory.node_memory", lambda: 8 * 10**9)
    with pytest.raises(InputError, match=words):
        solve(problem, **options)


@pytest.mark.parametrize("spatial, source", [(1e-14, 1e-20), (1e12, 1e15), (1e-30, 1e30)])
def test_units_do_not_matter(spatial, source):
    truth = reference(5, 4.0, 0.05, 5, None)
    matrices = [k[truth.free][:, truth.free] for k in truth.spatial]
    plain = solve(MatrixProblem(matrices, truth.load[truth.free]), tol=1e-6)
    scaled = solve(MatrixProblem([spatial * k for k in matrices], source * truth.load[truth.free]), tol=1e-6)
    assert scaled.converged and scaled.iterations <= plain.iterations + 2
    assert np.allclose(scaled.mean() * spatial / source, plain.mean(), rtol=1e-5)


@pytest.mark.parametrize("spatial, source", [(1, 1e-170), (1, 1e170), (1e-45, 1), (1e45, 1)])
def test_sizes_that_would_underflow_or_overflow_are_refused(spatial, source):
    matrix = spatial * sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (30, 30))
    with pytest.raises(InputError, match="units"):
        solve(MatrixProblem([matrix, 0.1 * matrix], np.full(30, source)))


@pytest.mark.parametrize("method", METHODS)
def test_a_checkpoint_goes_on_to_a_tighter_tolerance(method, tmp_path):
    for tol in (1e-4, 1e-7):
        solution = solve(Diffusion(level=4), method=method, tol=tol, checkpoint=tmp_path / "saved.h5")
        assert solution.converged and true_residual(solution, 4, 0.05, 5, 3) <= tol


def test_a_contrast_beyond_single_precision_converges():
    side = 40
    stiff = np.ones((side, side))
    stiff[10:30, 10:30] = 1e8
    step = sp.diags([1.0, -1.0], [0, -1], (side + 1, side))
    gradients = [sp.kron(step, sp.identity(side)), sp.kron(sp.identity(side), step)]
    weights = [np.minimum(np.pad(stiff, pads, "edge"), np.pad(stiff, [p[::-1] for p in pads], "edge"))
               for pads in ([(1, 0), (0, 0)], [(0, 0), (1, 0)])]  # fmt: skip
    parts = [g.T @ sp.diags(w.ravel()) @ g for g, w in zip(gradients, weights, strict=True)]
    solution = solve(MatrixProblem([parts[0] + parts[1], 0.2 * parts[0]], np.ones(side**2)), tol=1e-4)
    assert solution.converged and solution.iterations < 20


def test_the_truncation_example_converges():
    solution = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "custom_truncation.py"))[
        "solution"
    ]
    assert solution.converged
    assert solution.as_dict()["max_mean"] == pytest.approx(7.385052978e-02, rel=1e-5)


def test_a_truncation_that_is_not_orthonormal_is_refused():
    class Stretched(Truncation):
        def basis(self, tensor, current):
            return 2 * current

    with pytest.raises(InputError, match="orthonormal"):
        solve(Diffusion(level=3), method="lrp", truncation=Stretched())


@pytest.mark.parametrize(
    "call",
    [
        lambda: solve("diffusion"),
        lambda: solve(Diffusion(level=3), tolerance=1e-3),
        lambda: solve(Diffusion(level=3), {"tol": 1e-3}),
        lambda: solve(Diffusion(level=3), comm="world"),
        lambda: Options(tol=float("nan")),
        lambda: Options(max_rank=2.5),
        lambda: Diffusion(level=True),
        lambda: Diffusion(corr_length=1e-4).title,
    ],
)
def test_bad_arguments(call):
    with pytest.raises(InputError):
        call()
