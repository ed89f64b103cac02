"""The flux, the coefficient and the KL modes, against closed forms."""

import pickle

import numpy as np
import pytest
from mesh_support import FIRST_ORDER, SECOND_ORDER, unit_arrays, warped
from numpy.testing import assert_allclose
from result_support import linear_solution, rod

from lrsg_mpi import (
    Diffusion,
    Dirichlet,
    Flux,
    InputError,
    Lognormal,
    Mesh,
    PDEProblem,
    RandomField,
    Uniform,
    load,
    solve,
)

TENSOR = np.array([[2, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 3]])


@pytest.mark.parametrize("kind", FIRST_ORDER + SECOND_ORDER)
def test_every_element_gives_the_flux_of_its_own_polynomials(kind):
    points, cells = unit_arrays(
        kind, 3 if kind in ("triangle", "quad", "tetra", "hexahedron", "wedge") else 2
    )
    dim, bend = points.shape[1], kind in SECOND_ORDER
    points = points if bend or kind in ("pyramid", "mixed") else warped(points)
    tensor = TENSOR[:dim, :dim]
    problem = PDEProblem(
        Mesh(points, cells),
        coefficient=[[f"{entry} * k" for entry in row] for row in tensor],
        source=f"-{bend * 1.0} * k",
        boundary={"all": Dirichlet(f"293 + x - 2 * y + {bend * 1.0} * x * y")},
        variables={"k": Uniform(1, 3)},
        degree=0,
    )
    solution = solve(problem, tol=1e-12, method="full")
    gradient = np.column_stack([1 + bend * points[:, 1], bend * points[:, 0] - 2, 0 * points[:, 0]])
    unit = -gradient[:, :dim] @ tensor
    assert_allclose(solution.flux_mean(), 2 * unit, atol=1e-7)
    assert_allclose(solution.flux_std(), np.abs(unit) / np.sqrt(3), atol=1e-7)
    assert_allclose(solution.evaluate_flux([1.5]), 1.5 * unit, atol=1e-7)
    assert_allclose(solution.evaluate_coefficient({"k": [1.5]})[0, 3], 1.5 * tensor)


def test_the_flux_passes_a_jump_of_eight_orders(tmp_path):
    problem = PDEProblem(
        Mesh.box([[5e5, 5e5 + 100], [0, 10]], [10, 2], "triangle"),
        coefficient="where(x < 500040, 1e-4, 1e-12 * k)",
        boundary={"left": Dirichlet(0), "right": Dirichlet(6)},
        variables={"k": Lognormal(mean=2, std=0.6)},
    )
    solve(problem, accuracy=1e-4).save(tmp_path / "out.h5")
    solution = load(tmp_path / "out.h5")
    assert_allclose(solution.flux_mean() / 1e-13, [[-2, 0]] * 33, atol=1e-3)
    assert_allclose(solution.flux_std() / 1e-13, [[0.6, 0]] * 33, atol=3e-3)
    x, values = solution.points()[:, 0] - 5e5, solution.evaluate_coefficient([3])
    assert_allclose(values[x != 40], np.where(x < 40, 1e-4, 3e-12)[x != 40])
    assert_allclose(pickle.loads(pickle.dumps(solution)).flux_std(), solution.flux_std())


def test_the_flux_of_the_rod_is_that_of_its_closed_form():
    solution = solve(rod(6), tol=1e-10)
    left, right, weight = solution.sample_parameters(5).T[:, :, None]
    resistance, moment = 0.5 / (1 + left) + 0.5 / (1 + right), 0.125 / (1 + left) + 0.375 / (1 + right)
    x = solution.points()[:, 0]
    inner = (x > 0) & (x < 1)
    expected = weight * x - (1 + weight * moment) / resistance
    fluxes = solution.evaluate_flux(np.hstack([left, right, weight]))
    assert_allclose(fluxes[:, inner, 0], expected[:, inner], atol=1e-4)


@pytest.mark.parametrize(("kind", "sigma"), [("additive", 0.15), ("lognormal", 0.5)])
def test_a_strip_carries_the_harmonic_mean_of_its_field(kind, sigma):
    field = RandomField("gaussian", sigma, [0.7, 1e3], terms=3, kind=kind)
    mesh, sides = Mesh.box([[0, 1], [0, 0.05]], [32, 1]), {"left": Dirichlet(1), "right": Dirichlet(0)}
    solution = solve(PDEProblem(mesh, field=field, boundary=sides), accuracy=1e-4)
    rows, modes = solution.sample_parameters(200_000), solution.field_modes()[:33]
    xi = rows / [law.deviation for law in solution.variables.values()]
    coefficients = 1 + xi @ modes.T if kind == "additive" else np.exp(xi @ modes.T)
    assert_allclose(solution.evaluate_coefficient(rows[:3])[:, :33], coefficients[:3])
    weights = np.r_[0.5, np.ones(31), 0.5] / 32
    assert_allclose(0.05 * weights @ modes**2, solution.field_eigenvalues(), rtol=0.02)
    flow = 1 / ((1 / coefficients) @ weights)
    assert_allclose(solution.flux_mean()[:, 0], flow.mean(), atol=0.01 * flow.std())
    assert_allclose(solution.flux_std()[:, 0], flow.std(), rtol=0.015)


def test_a_given_flux_has_no_spread():
    mesh, sides = Mesh.box([[0, 1], [0, 1]], [3, 2]), {"left": Dirichlet(0), "right": Flux(5)}
    problem = PDEProblem(mesh, coefficient="k", boundary=sides, variables={"k": Uniform(1, 2)}, degree=9)
    solution = solve(problem, tol=1e-11)
    assert_allclose(solution.flux_mean(), [[-5, 0]] * 12, atol=1e-7)
    assert solution.flux_std().max() < 1e-6


def test_a_benchmark_has_its_modes_and_what_has_none_says_so():
    solution = solve(Diffusion(level=3, terms=4, sigma=0.1))
    assert solution.field_eigenvalues().sum() / 0.01 == pytest.approx(solution.as_dict()["variance_captured"])
    with pytest.raises(InputError, match="no random field"):
        solve(rod(1)).field_modes()
    with pytest.raises(InputError, match="given as matrices"):
        linear_solution().flux_mean()


def test_a_fresh_solution_goes_to_a_worker_though_its_problem_has_python_functions():
    mesh, sides = Mesh.box([[0, 1], [0, 1]], [2, 1]), {"left": Dirichlet(0), "right": Flux("q")}
    problem = PDEProblem(
        mesh, coefficient=lambda x, y: 2 + 0 * x, boundary=sides, variables={"q": Uniform(1, 3)}
    )
    copy = pickle.loads(pickle.dumps(solve(problem)))
    assert copy.at((0.6, 0.5)).mean() == pytest.approx(0.6, rel=1e-4)
    assert_allclose(copy.flux_std()[:, 0], 1 / np.sqrt(3), rtol=1e-4)
