"""The coarse stage of a solve to an accuracy, which may guess badly but must never mislead."""

import signal

import numpy as np
import pytest
from accuracy_study import trial
from dense_reference import dense_solution
from lognormal_truth import check, flow_cell, lognormal
from mesh_support import quarter_ring, unit_arrays
from pde_support import direct

import lrsg_mpi as lrsg
from lrsg_mpi import Diffusion, solve
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.serial import SerialBackend
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.problems.overlay import Overlay

pytestmark = pytest.mark.usefixtures("rehearsing")
WALLS = {"all": lrsg.Dirichlet()}


def solved(problem, **options):
    """The solution, and the number of rounds on the lattice and on the mesh."""
    lines = []
    solution = solve(problem, progress=lambda text, _: lines.append(text), **options)
    rounds = [
        len({line.split(";")[0] for line in lines if line.startswith(start)})
        for start in ("coarse stage: step", "step")
    ]
    return solution, *rounds


def error_of(solution, coefficients):
    mean, std = coefficients[:, 0], np.linalg.norm(coefficients[:, 1:], axis=1)
    return np.abs([solution.mean() - mean, solution.std() - std]).max() / std.max()


def overlay_on(mesh, size):
    parts = lrsg.PDEProblem(mesh, source=1, reaction=1).discretise(Group())
    pattern = KroneckerOperator(parts.system(parts.chaos(0)), SerialBackend()).pattern
    return parts.points, Overlay(parts, pattern, size, Group()).prolongator.toarray()


@pytest.mark.parametrize(
    "points, cells",
    [
        quarter_ring("triangle", 30),
        quarter_ring("tetra", 9),
        (unit_arrays("quad", 30)[0] * [1e-3, 1e-7] + [5e3, 0], unit_arrays("quad", 30)[1]),
        (unit_arrays("triangle", 30)[0] ** 3, unit_arrays("triangle", 30)[1]),
    ],
    ids=["ring", "ring in 3D", "sliver far away", "graded"],
)
def test_a_lattice_has_about_the_size_asked_and_independent_functions_that_add_up_to_one(points, cells):
    _, prolongator = overlay_on(lrsg.Mesh(points, cells), 80)
    assert 50 < prolongator.shape[1] == np.linalg.matrix_rank(prolongator) < 130
    assert prolongator.min() >= 0 and prolongator.sum(axis=1) == pytest.approx(1)


def test_on_a_box_the_lattice_holds_bilinear_functions():
    points, prolongator = overlay_on(lrsg.Mesh.box([[2, 5], [0, 1]], [45, 20]), 60)
    values = (1 + points[:, 0]) * (2 - points[:, 1])
    assert prolongator @ np.linalg.lstsq(prolongator, values, rcond=None)[0] == pytest.approx(values)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"max_rank": 8}])
def test_one_round_on_the_mesh_confirms_the_rehearsal(options):
    problem = Diffusion(level=4, corr_length=1, sigma=0.1, terms=2)
    solution, on_lattice, on_mesh = solved(problem, accuracy=1e-3, **options)
    assert solution.converged and on_lattice > 1 and on_mesh == 1
    assert error_of(solution, dense_solution(4, 1, 0.1, 2, 4)[0]) < 1e-3
    assert solution.residual <= options.get("tol", 1) and solution.rank <= options.get("max_rank", 99)
    seconds = solution.as_dict()["seconds"]
    assert seconds["coarse"] > 0 and sum(seconds.values()) <= 2 * seconds["total"]


def test_a_lognormal_outflow_is_rehearsed():
    field = lognormal(0.7, {"covariance": "gaussian", "length": 0.6, "terms": 4})
    assert check(*flow_cell(field, 16)).as_dict()["seconds"]["coarse"] > 0


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 6, 7])
def test_a_poor_lattice_misleads_no_random_problem(seed):
    found = trial(seed)
    assert found.solution.converged and found.error < found.accuracy


def test_a_variable_that_the_lattice_misses_is_found_on_the_mesh(monkeypatch):
    """A dipole within one of its cells, where the other variable has no effect. The check is a glance."""
    monkeypatch.setattr("lrsg_mpi.adaptivity.estimate._SMALL", 0)
    sources = [
        lrsg.Term("wide", "cos(pi * x)", lrsg.Uniform(-1, 1)),
        lrsg.Term(
            "dipole", "exp(-3000 * ((x - 0.5)**2 + (y - 0.42)**2)) * (y - 0.42)", lrsg.Uniform(-400, 400)
        ),
    ]
    parts = {"source_terms": sources, "boundary": WALLS, "terms": [lrsg.Term("k", 1e-3, lrsg.Uniform(-1, 1))]}
    mesh = lrsg.Mesh.box([[0, 1], [0, 1]], 50)
    solution, on_lattice, _ = solved(lrsg.PDEProblem(mesh, **parts), accuracy=5e-3)
    assert solution.converged and on_lattice
    assert error_of(solution, direct(lrsg.PDEProblem(mesh, **parts, degree=2))) < 5e-3


def test_a_solution_of_zero_is_rehearsed_without_harm():
    term = lrsg.Term("k", "x", lrsg.Uniform(-0.5, 0.5))
    solution = solve(
        lrsg.PDEProblem(lrsg.Mesh.box([[0, 1]] * 2, 12), terms=[term], boundary=WALLS), accuracy=1e-3
    )
    assert solution.converged and not solution.mean().any() and not solution.std().any()


def test_modes_are_added_during_the_rehearsal():
    def plate(**length):
        field = lrsg.RandomField("separable-exponential", 0.15, 2, **length)
        return lrsg.PDEProblem(lrsg.Mesh.box([[0, 1], [0, 1]], 16), field=field, source=1, boundary=WALLS)

    lines = []
    solution = solve(plate(), accuracy=5e-3, progress=lambda text, _: lines.append(text))
    modes = [int(line.split(": ")[2].split()[0]) for line in lines if line.startswith("coarse stage: step")]
    assert solution.converged and modes[0] < modes[-1] <= len(solution.variables)
    long = solve(plate(terms=150), accuracy=2e-3)
    assert error_of(solution, long.y @ long.z.T) < 5e-3


def test_after_a_failed_rehearsal_the_mesh_gives_the_reason():
    solution, on_lattice, on_mesh = solved(Diffusion(level=4, sigma=0.1, terms=8), accuracy=1e-4, max_rank=2)
    assert on_lattice and on_mesh > 1 and not solution.converged and "max-rank" in solution.reason


@pytest.mark.parametrize("moment, is_rehearsed_again", [("coarse stage: step 1", True), ("solving", False)])
def test_a_signal_stops_a_rehearsed_solve_and_it_resumes(moment, is_rehearsed_again, tmp_path):
    problem, path = Diffusion(level=4, corr_length=1, sigma=0.1, terms=2), tmp_path / "run"
    lines = []

    def stop(text, _):
        lines.append(text)
        if text.startswith(moment):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(lrsg.Interrupted):
        solve(problem, accuracy=1e-4, checkpoint=path, progress=stop)
    assert any(line.startswith("coarse stage: step 2") for line in lines) != is_rehearsed_again
    solution, on_lattice, _ = solved(problem, accuracy=1e-4, checkpoint=path)
    assert solution.converged and bool(on_lattice) == is_rehearsed_again
    assert error_of(solution, dense_solution(4, 1, 0.1, 2, 4)[0]) < 1e-4
