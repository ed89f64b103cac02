"""That each method does what its description says, and not merely converges."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from pde_support import EXAMPLES, SQUARE, galerkin
from solver_support import dense_residual, task_for, task_on

from lrsg_mpi import (
    ConvectionDiffusion,
    Diffusion,
    Dirichlet,
    InputError,
    MatrixProblem,
    Mesh,
    PDEProblem,
    Term,
    Truncation,
    Uniform,
    read_problem,
    solve,
)
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.term_values import TermValues
from lrsg_mpi.solvers import coarse, driver, full
from lrsg_mpi.solvers.multilevel import improve_y
from lrsg_mpi.solvers.pgd import Pgd
from lrsg_mpi.solvers.scales import share_without_offset


class Recording(Truncation):
    """Truncates nothing, and keeps what it was given."""

    def __init__(self):
        self.seen = []

    def basis(self, tensor, current):
        self.seen.append(tensor.times(np.eye(tensor.shape[1])))
        return np.eye(tensor.shape[1])


def test_the_table_of_methods_needs_no_numpy():
    code = "import sys, lrsg_mpi.methods; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=60).returncode == 0


@pytest.mark.parametrize("shape", ["x**2", "sqrt(x + y)"])  # assembled by axis, and cell by cell
def test_a_random_source_gets_its_streamline_weighting(shape):
    """By linearity, the spread for the source `xi f` is that of xi times the solution for f."""
    common = {"diffusion": 1e-3, "wind": [1, 0], "boundary": {"all": Dirichlet(0)}, "degree": 1}
    mesh, tiny = Mesh.box(SQUARE, [8, 8]), [Term("k", 1e-12)]
    certain = solve(PDEProblem(mesh, source=shape, terms=tiny, **common), tol=1e-9)
    random = solve(PDEProblem(mesh, source_terms=[Term("s", shape, Uniform(-1, 1))], **common), tol=1e-9)
    assert np.allclose(np.sqrt(3) * random.std(), np.abs(certain.mean()), rtol=1e-6, atol=1e-9)


def test_a_pair_of_pgd_solves_both_its_problems():
    task = task_for(Diffusion(level=4, sigma=0.3, terms=3))
    system = task.operator.system
    pgd = Pgd(task.mean, LowRank(np.empty((system.rows, 0)), np.empty((system.n_xi, 0))))
    pgd.add_pair(1e-8)
    pair, rhs = pgd.solution, system.rhs_y @ system.rhs_z.T
    residual = dense_residual(system, pair)
    assert np.linalg.norm(residual @ pair.z) < 1e-6 * np.linalg.norm(rhs @ pair.z)
    assert np.linalg.norm(residual.T @ pair.y) < 1e-4 * np.linalg.norm(rhs.T @ pair.y)


@pytest.mark.parametrize("method", ["lrp", "lrp-svd", "multilevel"])
def test_the_papers_methods_get_the_papers_coarse_stage(method, monkeypatch):
    pairs, add_pair = [], Pgd.add_pair
    monkeypatch.setattr(Pgd, "add_pair", lambda *arguments: pairs.append(add_pair(*arguments)))
    solution = solve(Diffusion(level=4), method=method)
    assert solution.converged
    assert not pairs if method == "multilevel" else len(pairs) >= solution.history[0].rank


@pytest.mark.parametrize("kind", [Diffusion, ConvectionDiffusion])
def test_lrp_truncates_orthogonal_vectors_and_the_preconditioned_iterate(kind):
    recording, restart = Recording(), 3
    problem = kind(level=3, sigma=0.3, terms=2)
    solve(problem, method="lrp", truncation=recording, restart=restart, max_iterations=1, tol=1e-9)
    *vectors, iterate = (tensor.ravel() for tensor in recording.seen[: restart + 1])
    basis = np.array([vector / np.linalg.norm(vector) for vector in vectors])
    assert np.allclose(basis @ basis.T, np.eye(restart), atol=1e-8)
    assert np.linalg.norm(iterate - iterate @ basis.T @ basis) < 1e-8 * np.linalg.norm(iterate)


@pytest.mark.parametrize("start_at", [1e-2, 1e-10])
def test_improve_y_lowers_the_residual_inside_the_basis(start_at):
    task = task_for(Diffusion(level=5, sigma=0.2, terms=3))
    system, z = task.operator.system, np.eye(20, 7)
    start = improve_y(task, LowRank(np.zeros((system.rows, 7)), z), start_at)
    before = np.linalg.norm(dense_residual(system, start) @ z)
    after = np.linalg.norm(dense_residual(system, improve_y(task, start, 0.01)) @ z)
    assert before < 1.2 * start_at * task.operator.rhs_norm and after < 0.012 * before


@pytest.mark.parametrize("symmetric", [True, False])
def test_warm_starts_on_growing_bases_share_one_mean_problem(symmetric):
    parts = galerkin(Diffusion(level=4, sigma=0.2, terms=6, degree=3))
    whole = replace(parts.system, symmetric=symmetric)
    task, solution = None, None
    for n_xi, tol in ((1, 1e-2), (4, 1e-3), (30, 1e-4), (84, 1e-8)):
        stochastic = [matrix[:n_xi, :n_xi] for matrix in whole.stochastic]
        system = replace(whole, stochastic=stochastic, rhs_z=whole.rhs_z[:n_xi])
        if task is None:
            task = task_on(system)
        else:
            task.mean.serve(task.operator.in_basis(system))
            solution = LowRank(solution.y, np.pad(solution.z, ((0, n_xi - len(solution.z)), (0, 0))))
        task = replace(task, operator=task.mean.operator, options=replace(task.options, tol=tol))
        outcome = driver.run(task, solution, None)
        solution = LowRank(outcome.working.y, outcome.working.z[:, : outcome.rank])
        true = np.linalg.norm(dense_residual(system, solution)) / task.operator.rhs_norm
        assert true <= tol and outcome.residual == pytest.approx(true, rel=1e-5, abs=1e-14)


@pytest.mark.parametrize("method", ["multilevel", "full"])
def test_skew_terms_dense_stochastic_matrices_and_a_wide_right_hand_side(method):
    rng, system = np.random.default_rng(0), galerkin(Diffusion(level=4, terms=4)).system
    values, dense = system.values.at(), rng.standard_normal((35, 35)) / 10
    values[:, 1:] *= rng.uniform(0.9, 1.1, values[:, 1:].shape)
    dense = sp.csr_matrix(dense + dense.T - 2 * np.diag(np.diag(dense)))
    loads = {"rhs_y": rng.standard_normal((225, 120)), "rhs_z": rng.standard_normal((35, 120))}
    stochastic = [*system.stochastic[:-1], dense]
    system = replace(system, values=TermValues.of(values), stochastic=stochastic, symmetric=False, **loads)
    task = task_on(system, method=method, tol=1e-7)
    outcome = driver.run(task, None, None)
    assert task.mean.symmetric and outcome.converged
    assert np.linalg.norm(dense_residual(system, outcome.working)) <= 1e-7 * task.operator.rhs_norm


def test_wind_makes_the_mean_unsymmetric():
    assert not task_for(ConvectionDiffusion(level=3, nu=1e4)).mean.symmetric


@pytest.mark.parametrize("method", ["multilevel", "lrp", "pgd", "full"])
@pytest.mark.parametrize("size", [40, 400])
def test_an_indefinite_mean_is_not_blamed_on_the_random_part(method, size):
    matrix = sp.diags([-1.0, 1.9, -1.0], [-1, 0, 1], (size, size))
    with pytest.raises(InputError, match="mean matrix is not positive definite"):
        solve(MatrixProblem([matrix, 1e-3 * sp.identity(size)], np.ones(size)), method=method)


@pytest.mark.parametrize("terms", [6, 20])  # more rows than polynomials, and fewer
def test_both_ways_of_the_coarse_stage_find_a_basis_of_one_size(terms, monkeypatch):
    task, ranks = task_for(Diffusion(level=4, terms=terms, degree=3 if terms == 6 else 2)), []
    for whole in (False, True):
        monkeypatch.setattr(coarse, "_whole_is_cheaper", lambda *_, whole=whole: whole)
        z = coarse.coarse_basis(task.operator.system, 1e-5, task, False)
        found = improve_y(task, LowRank(np.zeros((225, z.shape[1])), z), 1e-7)
        assert np.allclose(z.T @ z, np.eye(z.shape[1]), atol=1e-12)
        assert task.operator.relative_residual(found) < 1.3e-5
        ranks.append(z.shape[1])
    assert ranks[0] == pytest.approx(ranks[1], rel=0.15) and ranks[0] < 0.7 * task.operator.n_xi


def test_lifted_data_does_not_let_the_compression_take_the_spread():
    problem = ConvectionDiffusion(level=6, terms=5)
    found, close = solve(problem, tol=1e-4), solve(problem, tol=1e-8)
    assert np.abs(found.std() - close.std()).max() < 7e-4 * close.std().max()


def test_the_share_without_offset_is_the_least_residual_of_a_constant():
    walls = {"left": Dirichlet(293), "right": Dirichlet(294)}
    problem = PDEProblem(Mesh.box(SQUARE, [6, 6]), source=1, terms=[Term("k", "x / 3")], boundary=walls)
    operator = task_for(problem).operator
    rhs = operator.rhs.y @ operator.rhs.z.T
    image = rhs - dense_residual(operator.system, LowRank(np.ones((operator.rows, 1)), np.eye(4, 1)))
    left = rhs - np.vdot(rhs, image) / np.vdot(image, image) * image
    assert share_without_offset(operator) == pytest.approx(np.linalg.norm(left) / np.linalg.norm(rhs))


def test_long_passes_show_progress(monkeypatch):
    monkeypatch.setattr("lrsg_mpi.progress._SECONDS_BETWEEN_PULSES", -1.0)
    said = []
    solve(Diffusion(level=6), progress=lambda text, _: said.append(text))
    for phase in ("coarse stage: residual", "iteration", "compressing"):
        assert any(text.startswith(phase) and text.endswith("of a pass") for text in said)
    solve(read_problem(EXAMPLES / "heat.toml"), accuracy=0.1, progress=lambda text, _: said.append(text))
    for phase in ("assembling", "estimating"):
        assert any(text.startswith(phase) and text.endswith("of a pass") for text in said)


@pytest.mark.parametrize("max_rank", [None, 200])
def test_full_takes_over_from_a_dear_enrichment_unless_the_rank_is_limited(monkeypatch, max_rank):
    monkeypatch.setattr(full, "_DEAR_STEP", 0)
    monkeypatch.setattr(full, "_WIDEST_COMPRESSION", 40)
    task = task_for(Diffusion(level=4, corr_length=2, terms=10), max_rank=max_rank)
    outcome = driver.run(task, task.operator.zero(np.eye(286, 45)), None)
    kept = LowRank(outcome.working.y, outcome.working.z[:, : outcome.rank])
    assert np.linalg.norm(dense_residual(task.operator.system, kept)) <= 1e-5 * task.operator.rhs_norm
    assert any("full" in note for note in task.notes) == (max_rank is None)
    assert outcome.working.rank < 286


def test_full_narrows_to_no_more_columns_than_the_grid_has_rows():
    said, problem = [], Diffusion(level=3, terms=45, degree=2)
    solution = solve(problem, method="full", tol=1e-9, progress=lambda text, _: said.append(text))
    assert "narrowing the stochastic basis to 49 columns" in said
    assert solution.converged and solution.residual <= 1e-9
