import json
import math
import signal
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from adaptive_problems import (
    SQUARE,
    checkerboard,
    corner,
    heated_wall,
    misses,
    moments,
    random_problem,
    reaction_layer,
    slit,
    well,
    wind_layer,
    without_corner,
)

from lrsg_mpi import (
    Average,
    Convection,
    Diffusion,
    Dirichlet,
    Flux,
    InputError,
    Interrupted,
    MatrixProblem,
    Mesh,
    Minimum,
    Outflow,
    PDEProblem,
    PointValue,
    RandomField,
    Term,
    Uniform,
    solve,
    verify,
)
from lrsg_mpi.backends import memory
from lrsg_mpi.cli.main import main

slow = pytest.mark.slow
WALLS = {"all": Dirichlet(0)}
TORSION = math.sqrt(0.0351442537)  # the energy of -laplace u = 1 on the unit square, by its series


def triangles(cells=4):
    return Mesh.box(SQUARE, cells, "triangle")


def scaled_square(mesh, **more):
    return PDEProblem(mesh, diffusion="k", source=1, variables={"k": Uniform(1, 2)}, boundary=WALLS, **more)


def energy_error(solution):
    """Of `scaled_square` on the unit square."""
    exact = TORSION * math.sqrt(math.log(2))
    return math.sqrt(1 - (solution.as_dict()["energy"] / exact) ** 2)


@pytest.mark.parametrize(
    ("build", "accuracy"),
    [
        pytest.param(corner, 3e-2, id="corner"),
        pytest.param(slit, 5e-2, id="slit"),
        pytest.param(lambda: heated_wall(2, "quad"), 2e-2, id="peak between second-order nodes"),
        pytest.param(lambda: wind_layer(1, 1e-3, ["inside"]), 5e-2, id="point in a hidden layer"),
        *(
            pytest.param(partial(random_problem, seed), 0.1, id=f"random {seed}", marks=[slow] * (seed > 2))
            for seed in range(24)
        ),
        pytest.param(checkerboard, 5e-2, id="checkerboard", marks=slow),
        pytest.param(well, 1e-2, id="beside a well", marks=slow),
        pytest.param(lambda: wind_layer(2), 1e-2, id="wind", marks=slow),
        pytest.param(reaction_layer, 5e-2, id="reaction", marks=slow),
        pytest.param(lambda: reaction_layer(2), 1e-2, id="reaction, order 2", marks=slow),
        pytest.param(lambda: corner(2, 3), 2e-2, id="3D corner", marks=slow),
    ],
)
def test_quantities_are_the_pdes_own(build, accuracy):
    problem, truth = build()
    solution = solve(problem, accuracy=accuracy, adapt_mesh=True)
    assert solution.converged and solution.errors["mesh"] <= solution.errors["total"] <= accuracy
    assert max(misses(solution, truth).values()) <= accuracy
    for name, (mean, std) in truth.items():
        found = solution.quantities[name]
        assert abs(found.mean() - mean) <= found.mean_error + 1e-3 * std


@pytest.mark.parametrize(
    ("mesh", "accuracy"),
    [(triangles(), 0.08), (triangles().with_order(2), 0.01), (Mesh.box(SQUARE, 4), 0.1)],
    ids=["order 1", "order 2", "quadrilaterals"],
)
def test_without_quantities_the_energy_error_is_bounded(mesh, accuracy):
    solution = solve(scaled_square(mesh), accuracy=accuracy, adapt_mesh=True)
    error = energy_error(solution)
    assert solution.converged and error <= solution.errors["total"] <= min(accuracy, 2 * error)
    assert solution.as_dict()["error_measure"] == "energy"


def test_an_offset_does_not_loosen_the_energy_error():
    def nodes(ambient):
        problem = PDEProblem(triangles(), source=1, boundary={"all": Convection(50, ambient=ambient)})
        return solve(problem, accuracy=0.1, adapt_mesh=True).n_x

    assert nodes(293) == pytest.approx(nodes(0), rel=0.2)


def test_with_nothing_random_a_floor_takes_the_spreads_place():
    """NAFEMS T4, whose range is 100 degrees."""
    problem = PDEProblem(
        Mesh.box([(0, 0.6), (0, 1)], [3, 5], "triangle").with_order(2),
        diffusion=52,
        boundary={"bottom": Dirichlet(100), "right": Convection(750, 0), "top": Convection(750, 0)},
        quantities=[PointValue("e", (0.6, 0.2))],
    )
    solution = solve(problem, accuracy=1e-2, adapt_mesh=True)
    assert solution.converged and abs(solution.quantities["e"].mean() - 18.25376) < 1e-2


def test_data_and_functions_follow_and_nodes_keep_their_numbers(tmp_path):
    """`-(k a u')' = 0` with a flux of 1: a is 1 + x by node, doubled on the right by cell."""
    box = triangles()
    points, cells = box.points, box.cells["triangle"]
    mesh = Mesh(
        points, cells, boundaries={"held": np.flatnonzero(points[:, 0] == 0), "fed": lambda x, y: x == 1}
    )
    problem = PDEProblem(
        mesh,
        diffusion=1 + points[:, 0],
        terms=[Term("k", 1.0 * (points[cells].mean(axis=1)[:, 0] > 0.5), Uniform(0, 2))],
        source=lambda x, y: 3 * x**2,
        boundary={"held": Dirichlet(lambda x, y: 5 + 0 * y), "fed": Flux(lambda x, y: 1 + 0 * y)},
        quantities=[Average("end", "fed")],
    )
    x, weights = np.polynomial.legendre.leggauss(20)
    x = (x + 1) / 4

    def end(k):
        return 5 + weights @ ((2 - x**3) / (1 + x) + (2 - (x + 0.5) ** 3) / (1.5 + x + k)) / 4

    solution = solve(problem, accuracy=2e-2, adapt_mesh=True)
    assert solution.converged and misses(solution, {"end": moments(end, (0, 2))})["end"] <= 2e-2
    assert solution.n_x > len(points) and np.array_equal(solution.points()[: len(points)], points)
    solution.save(tmp_path / "out.h5")
    check = verify(tmp_path / "out.h5", samples=1)  # it has only samples of the functions
    assert check.passed and check.mesh_errors.quantities["end"] == pytest.approx(
        solution.errors["mesh"], rel=0.5
    )


def test_verify_reports_the_error_of_any_mesh(tmp_path):
    solution = solve(scaled_square(Mesh.box(SQUARE, 8), quantities=[Average("mean", "all")]), accuracy=1e-4)
    solution.save(tmp_path / "out.h5")
    errors = verify(tmp_path / "out.h5", samples=0).mesh_errors
    miss = TORSION**2 * math.log(2) - solution.quantities["mean"].mean()
    assert 1 <= errors.energy / energy_error(solution) <= 1.3 and 1 <= errors.mean_errors["mean"] / miss <= 2
    assert verify(tmp_path / "out.h5", samples=0, mesh=False).mesh_errors is None


def test_the_command_ends_at_its_limit_with_a_usable_result(tmp_path, capsys):
    out = str(tmp_path / "out.h5")
    command = ["solve", "diffusion", "--level", "2", "--terms", "2", "--adapt-mesh", "--max-nodes", "150"]
    assert main([*command, "--json", "-q", "-o", out]) == 3
    summary = json.loads(capsys.readouterr().out)
    assert summary["status"] == "inaccurate" and "max-nodes" in summary["reason"]
    assert 25 < summary["n_x"] <= 150 and summary["errors"]["mesh"] > summary["accuracy"] == 0.01
    assert main(["export", out, str(tmp_path / "out.vtu")]) == 3 and (tmp_path / "out.vtu").exists()
    assert verify(out, samples=0).mesh_errors.energy == pytest.approx(summary["errors"]["mesh"], rel=0.3)


def test_a_lack_of_memory_ends_with_the_best_result(monkeypatch):
    def shrink(text, _fraction):
        if text.startswith("mesh of"):
            monkeypatch.setattr(memory, "node_memory", lambda: 2e5)

    solution = solve(scaled_square(triangles()), adapt_mesh=True, progress=shrink)
    assert solution.status == "inaccurate" and "memory" in solution.reason
    assert solution.n_x == 25 and solution.errors["mesh"] > energy_error(solution)


def test_the_head_at_a_well_has_no_limit():
    problem, truth = well(quantities=[PointValue("at", (0.3, 0.4)), Minimum("lowest")])
    solution = solve(problem, accuracy=0.2, adapt_mesh=True)
    assert solution.status == "inaccurate" and "'at' has no limit" in solution.reason
    assert misses(solution, truth)["head"] <= 0.2


@slow
def test_the_flux_at_a_jump_of_the_data_has_no_limit():
    walls = {"left": Dirichlet("g"), "bottom": Dirichlet(0)}
    problem = PDEProblem(
        triangles(), variables={"g": Uniform(1, 2)}, boundary=walls, quantities=[Outflow("flux", "bottom")]
    )
    solution = solve(problem, accuracy=0.1, adapt_mesh=True)
    assert solution.status == "inaccurate" and "no limit" in solution.reason


def test_a_signal_while_comparing_loses_nothing(tmp_path):
    problem, path = scaled_square(without_corner(2, 4, 2)), tmp_path / "state"
    whole, meshes = solve(problem, accuracy=0.15, adapt_mesh=True), []

    def stop(text, _fraction):
        meshes.extend([text] * text.startswith("mesh of"))
        if meshes and text.startswith("step"):
            signal.raise_signal(signal.SIGUSR1)

    with pytest.raises(Interrupted):
        solve(problem, accuracy=0.15, adapt_mesh=True, checkpoint=path, progress=stop)
    with pytest.raises(InputError, match="written with adapt-mesh"):
        solve(problem, checkpoint=path)
    with pytest.raises(InputError, match="another problem"):
        solve(scaled_square(triangles(2)), adapt_mesh=True, checkpoint=path)
    resumed = solve(problem, accuracy=0.15, adapt_mesh=True, checkpoint=path)
    assert resumed.converged and resumed.n_x == pytest.approx(whole.n_x, rel=0.2)


@slow
def test_the_lognormal_flow_cell():
    """The moments are from sampling on 64 x 64 cells."""
    problem = PDEProblem(
        triangles(),
        field=RandomField("separable-exponential", 1.0, 0.3, terms=19, kind="lognormal"),
        boundary={"left": Dirichlet(1), "right": Dirichlet(0)},
        quantities=[Outflow("flow", "right")],
    )
    solution = solve(problem, accuracy=0.05, adapt_mesh=True)
    assert solution.converged and misses(solution, {"flow": (1.1000, 0.504)})["flow"] <= 0.05


def test_what_cannot_be_adapted_is_refused():
    with pytest.raises(InputError, match="needs a PDE"):
        solve(MatrixProblem([sp.identity(3), 0.1 * sp.identity(3)], np.ones(3)), adapt_mesh=True)
    with pytest.raises(InputError, match="cannot adapt the mesh"):
        solve(Diffusion(level=2), adapt_mesh=True, method="pgd")
