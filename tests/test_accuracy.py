"""The estimates of the errors, and the solves that go on until they are met."""

import json
import signal
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from accuracy_checks import CASES, TRUTH, check_case, check_penalty_rows
from accuracy_study import ROUNDING, trial
from bare_systems import kronecker_solve, unsymmetric_system
from dense_reference import reference
from layered_walls import Wall
from scipy.sparse.linalg import spsolve

import lrsg_mpi as lrsg
from lrsg_mpi import Diffusion, Status, read_problem, solve
from lrsg_mpi.adaptivity import estimate
from lrsg_mpi.adaptivity.reduced import State
from lrsg_mpi.adaptivity.reference import Reference
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.serial import SerialBackend
from lrsg_mpi.cli.main import main
from lrsg_mpi.kernels.lanes import LANES
from lrsg_mpi.solvers.monitor import Monitor
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.index_sets import closure, total_degree_indices


def errors_of(solution):
    return solution.as_dict()["errors"]


def warnings_of(solution):
    return " ".join(solution.as_dict()["warnings"])


@pytest.mark.parametrize("name", TRUTH)
@pytest.mark.parametrize("options", [{}, {"accuracy": 2e-3}, {"method": "full", "accuracy": 2e-3}])
def test_hidden_errors_are_found(name, options):
    check_case(name, **options)


def test_a_poor_conductor_hides_no_variable():
    assert check_case("clay-walls").quantities["head"].sobol_total()[0] == pytest.approx(0.981, abs=0.002)
    assert check_case("poor-conductor").quantities["top"].sobol_first()[1] == pytest.approx(0.899, abs=0.005)


def test_a_problem_with_nothing_random_is_held_to_the_floor():
    solution = solve(read_problem(CASES / "clay-walls-certain.toml"))
    assert solution.converged and solution.quantities["head"].mean() == pytest.approx(0.25, abs=2e-6)


@pytest.mark.parametrize("accuracy", [None, 1e-3])
def test_penalty_rows_hide_no_spread(accuracy):
    check_penalty_rows(accuracy=accuracy)


def test_a_problem_conditioned_like_exp_25_is_right_or_says_so():
    solution = solve(read_problem(CASES / "outlet-only.toml"))
    is_right = abs(solution.quantities["p"].mean() - 1) < 1e-3
    assert is_right if solution.converged else solution.status == Status.INACCURATE


def test_random_problems_meet_their_accuracy_and_know_their_error():
    trials = [trial(seed) for seed in range(200, 216)]
    assert not [found.seed for found in trials if found.is_silently_wrong]
    assert sum(found.solution.converged for found in trials) >= 15
    assert sum(found.error > ROUNDING and not found.is_well_estimated for found in trials) <= 1


@pytest.mark.parametrize("nu", [None, 1 / 20])
def test_a_benchmark_meets_its_accuracy_against_gauss_points(nu):
    keys = {"level": 4, "corr_length": 2.0, "sigma": 0.25, "terms": 3}
    truth = reference(*keys.values(), nu)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    points = np.sqrt(3) * np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    weights = np.einsum("i,j,k->ijk", weights, weights, weights).ravel() / 8
    samples = np.tile(truth.data, (len(points), 1))
    for sample, xi in zip(samples, points, strict=True):
        matrix = sum(k * weight for k, weight in zip(truth.spatial, [1, *xi], strict=True))[truth.free]
        sample[truth.free] = spsolve(matrix[:, truth.free], truth.load[truth.free] - matrix @ truth.data)
    mean = weights @ samples
    std = np.sqrt(weights @ (samples - mean) ** 2)

    solution = solve(lrsg.ConvectionDiffusion(nu=nu, **keys) if nu else Diffusion(**keys), accuracy=1e-4)
    error = max(np.abs(solution.mean() - mean).max(), np.abs(solution.std() - std).max()) / std.max()
    assert solution.converged and error < 1e-4 and error / 3 < errors_of(solution)["total"] < 10 * error
    assert len(closure(solution.index_set)) == len(solution.z)


def test_an_accuracy_takes_few_polynomials_and_bounds_no_residual():
    lines = []
    problem = Diffusion(level=5, corr_length=2, terms=15)
    solution = solve(problem, accuracy=1e-3, progress=lambda text, _: lines.append(text))
    summary = solution.as_dict()
    assert summary["n_xi"] <= 4 * 17 and summary["accuracy"] == 1e-3 and summary["tol"] is None
    assert 1e-5 < solution.residual < 1e-2
    assert any(line.startswith("step 1: 15 modes, 1 polynomials") for line in lines)
    assert np.sqrt(summary["max_variance"]) == pytest.approx(np.sqrt(1.0140492e-05), rel=1e-3)
    assert solve(problem, accuracy=1e-3, tol=1e-7).residual <= 1e-7


def test_the_next_basis_holds_the_last_one_when_a_stage_revises_the_errors():
    variables = Diffusion(level=1, terms=12).discretise(Group()).variables
    stages = [mock.Mock(chaos=Chaos(variables, total_degree_indices(12, degree))) for degree in (3, 4, 5)]
    for stage in stages:
        stage.state = State(stage.chaos, np.ones((stage.chaos.size, 1)))

    class Revised(Reference):
        def __init__(self):
            self.stages, self.limit, self._reduced = stages[:2], "", mock.Mock(mean=np.eye(1))

        def _step(self):
            self.stages = stages

        def _share_left(self, stage):
            return ([1, 0.08, 0.04] if self.stages is stages else [1, 0.6])[stage]

    first, proposed = stages[0].chaos, Revised().propose(0.43, 100).chaos
    assert first.size < proposed.size < stages[1].chaos.size
    assert np.array_equal(proposed.indices[: first.size], first.indices)


@pytest.mark.parametrize("columns", [0, 3, LANES])
def test_a_waiting_column_is_solved_with_or_without_a_spare_lane(columns):
    with SerialBackend() as backend:
        bench = Workbench(Diffusion(level=5), lrsg.Options(), backend, Monitor(), None)
        loads = np.random.default_rng(0).uniform(size=(bench.parts.rows, columns + 2))
        loads *= np.linspace(1, 2, columns + 2)
        first, second = (bench.solver.solve_later(load) for load in loads.T[:2])
        others = bench.solver.solve(loads[:, 2:]) if columns else loads[:, 2:]
        found = np.column_stack([first(), second(), others])
    parts = bench.parts
    true = spsolve(sp.csr_matrix((parts.values.term(0), parts.indices, parts.indptr)), loads)
    assert np.abs(found - true).max() < 0.02 * true.max() and np.array_equal(first(), found[:, 0])


def test_a_given_degree_is_obeyed_and_its_advice_cures(capsys):
    path = str(CASES / "kelvin.toml")
    assert main(["solve", path, "--json", "-q"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["degree"] == 1 and summary["errors"]["chaos"] > 0.1
    better = summary["warnings"][0].split("raise it to ")[1].split(",")[0]
    assert not solve(read_problem(path, degree=int(better))).as_dict()["warnings"]
    assert main(["solve", path, "--accuracy", "1e-2", "--json", "-q"]) == 3
    summary = json.loads(capsys.readouterr().out)
    assert summary["status"] == "inaccurate" and "The degree is 1" in summary["reason"]


def test_an_offset_changes_no_error(tmp_path):
    (tmp_path / "cold.toml").write_text((CASES / "kelvin.toml").read_text().replace("293.15", "0"))
    warm, cold = (
        errors_of(solve(read_problem(path))) for path in (CASES / "kelvin.toml", tmp_path / "cold.toml")
    )
    assert warm["total"] == pytest.approx(cold["total"], rel=1e-3)


def test_a_benchmark_keeps_its_degree_without_an_accuracy():
    solution = solve(Diffusion(level=3, sigma=0.55, terms=1))
    assert solution.converged and len(solution.z) == 4 and "The degree is 3" in warnings_of(solution)


@pytest.mark.parametrize("method", ["lrp", "lrp-svd", "pgd"])
def test_a_method_of_the_paper_stops_at_its_tolerance_and_reports(method):
    problem = read_problem(CASES / "wide-range.toml")
    solution = solve(problem, method=method)
    assert solution.converged and len(solution.z) == 4 and errors_of(solution)["chaos"] > 0.3
    assert "estimated error" in warnings_of(solution)
    assert solve(problem, method=method, accuracy=0.01).status == Status.INACCURATE


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"accuracy": 1e-15}, "rounding"),
        ({"accuracy": 1e-6, "max_rank": 2}, "max-rank"),
        ({"accuracy": 1e-8, "max_iterations": 3}, "max-iterations"),
    ],
)
def test_an_accuracy_out_of_reach_ends_with_its_reason(options, reason):
    solution = solve(Diffusion(level=3, terms=3), **options)
    assert solution.status == Status.INACCURATE and reason in solution.reason
    assert solution.rank <= options.get("max_rank", np.inf)


@pytest.mark.slow
def test_a_range_that_all_but_touches_zero_fails(tmp_path):
    (tmp_path / "p.toml").write_text((CASES / "wide-range.toml").read_text().replace("0.01", "1e-7"))
    assert solve(read_problem(tmp_path / "p.toml")).status == Status.INACCURATE


def test_own_galerkin_matrices_have_a_solver_error_alone():
    system = unsymmetric_system(6)
    exact = kronecker_solve(*system)
    solution = solve(lrsg.MatrixProblem(*system), accuracy=1e-6)
    assert solution.converged and errors_of(solution)["chaos"] is None
    assert solution.mean() == pytest.approx(
        exact[:, 0], abs=1e-6 * np.linalg.norm(exact[:, 1:], axis=1).max()
    )


def test_a_large_basis_is_announced():
    lines = []
    solve(Diffusion(level=2, terms=22), tol=1e-2, progress=lambda text, _: lines.append(text))
    assert "2,300 polynomials" in lines[1] and "--accuracy" in lines[1]


def test_a_fixed_degree_gets_only_the_rank_that_the_accuracy_needs():
    problem = Diffusion(level=4, corr_length=1, sigma=0.1, terms=20, degree=2)
    found, truth = solve(problem, accuracy=1e-2), solve(problem, tol=1e-7, method="full")
    assert found.converged and found.as_dict()["working_rank"] < 40
    assert found.std() == pytest.approx(truth.std(), abs=1e-2 * truth.std().max())


def test_an_adaptive_solve_resumes_on_its_basis(tmp_path):
    problem, path = Diffusion(level=4, sigma=0.2, terms=6), tmp_path / "run"

    def stop_late(text, _):
        if text.startswith("step 2"):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(lrsg.Interrupted):
        solve(problem, accuracy=1e-5, checkpoint=path, progress=stop_late)
    lines = []
    resumed = solve(problem, accuracy=1e-5, checkpoint=path, progress=lambda text, _: lines.append(text))
    whole = solve(problem, accuracy=1e-5)
    assert resumed.converged and not any(" 1 polynomials" in line for line in lines)
    assert resumed.std() == pytest.approx(whole.std(), abs=2e-5 * whole.std().max())
    assert solve(problem, accuracy=1e-5, checkpoint=path).iterations == resumed.iterations


def test_a_balance_of_outflows_does_not_spoil_the_solve():
    walls = {"left": lrsg.Dirichlet(0), "right": lrsg.Dirichlet(1)}
    outflows = [lrsg.Outflow(side, side) for side in walls]
    problem = lrsg.PDEProblem(
        lrsg.Mesh.box([[0, 1], [0, 1]], 4, "triangle"),
        diffusion="1 + k * (x < 0.5)",
        variables={"k": lrsg.Uniform(0, 1)},
        boundary=walls,
        quantities=[*outflows, lrsg.Derived("balance", "left + right")],
    )
    solution = solve(problem, accuracy=1e-3)
    k = np.linspace(1, 2, 20001)
    flow, balance = 2 * k / (1 + k), solution.quantities["balance"]
    assert solution.converged and "'balance' cancel" in warnings_of(solution)
    assert solution.quantities["left"].std() == pytest.approx(flow.std(), rel=1e-3)
    assert abs(balance.mean()) + balance.std() < 1e-4 * flow.std()


def test_a_body_that_leaks_through_rounding_is_noticed():
    """A good conductor at an offset of 1e4 floats in one that is 1e7 times poorer."""
    found = trial(148)
    assert found.is_well_estimated and not found.is_silently_wrong


def test_layered_walls_meet_their_accuracy():
    trials = [trial(seed, Wall) for seed in (0, 1, 2, 4, 5, 6)]
    assert all(found.solution.converged and not found.is_silently_wrong for found in trials)


def test_a_long_correlation_gets_the_modes_that_its_spread_needs():
    """0.0062 is from a perturbation with the whole covariance."""
    solution = solve(read_problem(CASES / "long-correlation.toml"))
    assert solution.converged and not warnings_of(solution)
    assert solution.quantities["p"].std() == pytest.approx(0.0062, rel=0.01)


def rough_plate(sigma=0.15, **length):
    field = lrsg.RandomField("separable-exponential", sigma, 0.7, **length)
    mesh, walls = lrsg.Mesh.box([[0, 1], [0, 1]], 16), {"all": lrsg.Dirichlet()}
    return lrsg.PDEProblem(mesh, field=field, source=1, boundary=walls, quantities=[lrsg.Integral("total")])


def test_modes_left_out_are_estimated_and_given_terms_are_obeyed():
    short, long = (solve(rough_plate(terms=terms), accuracy=3e-3) for terms in (4, 120))
    error = np.abs([short.mean() - long.mean(), short.std() - long.std()]).max() / long.std().max()
    assert short.converged and len(short.variables) == 4 and errors_of(short)["total"] < 3e-3
    assert error / 2 < errors_of(short)["field"] < 3 * error and "raise terms" in warnings_of(short)

    chosen = solve(rough_plate(), accuracy=0.02)
    assert chosen.converged and errors_of(chosen)["field"] <= errors_of(chosen)["total"] <= 0.02
    assert chosen.mean() == pytest.approx(long.mean(), abs=0.02 * long.std().max())


@pytest.mark.parametrize("settings", [{"terms": 30, "degree": 1}, {"terms": 12, "degree": 2, "sigma": 0.07}])
def test_a_glance_finds_the_error_of_the_basis(settings, monkeypatch):
    settings = settings | {"level": 4, "corr_length": 1}
    truth = solve(lrsg.Diffusion(**settings | {"degree": settings["degree"] + 1}), tol=1e-7)
    monkeypatch.setattr("lrsg_mpi.adaptivity.estimate._SMALL", 0)
    monkeypatch.setattr("lrsg_mpi.adaptivity.estimate._GLANCE_SUFFICES", 1)
    monkeypatch.setattr("lrsg_mpi.adaptivity.estimate.assess", None)
    found = solve(lrsg.Diffusion(**settings), tol=1e-6)
    error = np.abs([found.mean() - truth.mean(), found.std() - truth.std()]).max() / truth.std().max()
    assert error / 2 < errors_of(found)["total"] < 4 * error


def test_a_glance_confirms_an_easy_adaptive_solve(monkeypatch):
    problem = rough_plate(terms=12, sigma=0.06)
    truth = solve(problem, accuracy=1e-6)
    monkeypatch.setattr("lrsg_mpi.adaptivity.estimate._SMALL", 0)
    with mock.patch.object(estimate, "assess", wraps=estimate.assess) as assess:
        found = solve(problem, accuracy=1e-3)
    pairs = ((found, truth), (found.quantities["total"], truth.quantities["total"]))
    error = max(np.abs([a.mean() - b.mean(), a.std() - b.std()]).max() / np.max(b.std()) for a, b in pairs)
    assert assess.call_count == 1 and error / 3 < errors_of(found)["total"] < min(10 * error, 1e-3)


def test_a_field_too_rough_for_the_accuracy_says_so():
    solution = solve(rough_plate(), accuracy=1e-5)
    assert solution.status == Status.INACCURATE and "modes" in solution.reason
