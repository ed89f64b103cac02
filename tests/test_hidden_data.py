"""Data with features between the nodes of a mesh and of its halving, and the advice that a run gives."""

import math
import re

import numpy as np
import pytest

from lrsg_mpi import (
    Average,
    Convection,
    Dirichlet,
    Flux,
    Mesh,
    Outflow,
    PDEProblem,
    PointValue,
    Uniform,
    solve,
    verify,
)

slow = pytest.mark.slow
A = {"a": Uniform(1, 3)}
VALUES, WEIGHTS = np.polynomial.legendre.leggauss(20) + np.array([[2], [0]])  # of a
PATCH = "(290 < x < 350)"  # 6% of the aquifer's length


def aquifer(top, *, cells=(2, 1), kind="triangle", order=1, quantity=None, **more):
    mesh = Mesh.box([(0, 1000), (0, 100)], cells, kind).with_order(order)
    more = {"diffusion": 1e-5, "boundary": {"top": top}} | more
    return PDEProblem(mesh, variables=A, quantities=[quantity or Average("q")], **more)


def wall(diffusion="a", order=1, **more):
    mesh = Mesh.box([(0, 0.3), (0, 0.3)], 2, "triangle").with_order(order)
    more = {"boundary": {"left": Dirichlet(293), "right": Dirichlet(268)}} | more
    return PDEProblem(mesh, diffusion=diffusion, variables=A, quantities=[Outflow("q", "right")], **more)


def heated(where):
    return wall(2, boundary={"heater": Flux("1000 + 10 * a", where=where), "right": Dirichlet(293)})


def pipe(sides, *, curved=False):
    angles = 2 * np.pi * np.arange(sides) / sides
    points = np.vstack([r * np.column_stack([np.cos(angles), np.sin(angles)]) for r in (0.05, 0.1)])
    inner, after = np.arange(sides), np.roll(np.arange(sides), -1)
    mesh = Mesh(points, np.column_stack([inner, inner + sides, after + sides, after]))
    if curved:
        mesh = mesh.with_order(2)
        radii = np.hypot(*mesh.points.T)
        mesh = Mesh(mesh.points * (np.round(radii / 0.025) * 0.025 / radii)[:, None], mesh.cells)
        outside = Dirichlet(0, where="hypot(x, y) > 0.0999999")
    else:
        outside = Dirichlet(0, where="hypot(x, y) > 0.099")
    boundary = {"in": Flux("a", where="hypot(x, y) < 0.0501"), "out": outside}
    return PDEProblem(mesh, variables=A, boundary=boundary, quantities=[Outflow("q", "out")])


def miss(solution, exact):
    """Of the mean or the standard deviation, over the latter."""
    values, found = exact(VALUES), solution.quantities["q"]
    mean = WEIGHTS @ values / 2
    std = math.sqrt(WEIGHTS @ (values - mean) ** 2 / 2)
    return max(abs(found.mean() - mean), abs(found.std() - std)) / std


def pond_function(x, y):
    return 2.0 * ((x > 290) & (x < 350))


WAVE = 2 * math.pi / 250
CASES = {
    "pond": (lambda: aquifer(Dirichlet(f"100 + a * {PATCH}")), lambda a: 100 + 0.06 * a),
    "pond on a slope": (
        lambda: aquifer(Dirichlet("a + 0.02 * x + 5 * (305 < x < 345)"), cells=(10, 2)),
        lambda a: a + 10.2,
    ),
    "waves with crests on the nodes": (
        lambda: aquifer(
            Dirichlet(f"100 + a * cos({WAVE} * x)"), order=2, quantity=PointValue("q", [500, 80])
        ),
        lambda a: 100 + a * math.cosh(80 * WAVE) / math.cosh(100 * WAVE),
    ),
    "heater that cuts facets": (
        lambda: heated("x == 0 and 0 <= y <= 0.169"),
        lambda a: 0.169 * (1000 + 10 * a),
    ),
    "heater within a facet": (lambda: heated("x == 0 and 0.16 < y < 0.2"), lambda a: 0.04 * (1000 + 10 * a)),
    "ambient": (
        lambda: aquifer(Convection(1e-6, ambient="100 + a * (300 < x < 310)")),
        lambda a: 100 + 0.01 * a,
    ),
}
SLOW_CASES = {
    "pond on quadrilaterals": (
        lambda: aquifer(Dirichlet(f"100 + a * {PATCH}"), kind="quad"),
        lambda a: 100 + 0.06 * a,
    ),
    "Python function": (
        lambda: aquifer(Dirichlet(pond_function), source="1e-10 * a"),
        lambda a: 0.12 + a / 30,
    ),
    "gap within a facet": (
        lambda: heated("x == 0 and (y < 0.16 or y > 0.2)"),
        lambda a: 0.26 * (1000 + 10 * a),
    ),
    "film on a good conductor": (
        lambda: aquifer(Convection("1 + 20 * (300 < x < 302)"), diffusion=1e7, source="1 + a / 100"),
        lambda a: (1 + a / 100) * (1e5 / 1040 + 1e4 / 3e7),
    ),
    "flux": (
        lambda: wall(2, boundary={"left": Flux("a * (0.16 < y < 0.163)"), "right": Dirichlet(0)}),
        lambda a: 0.003 * a,
    ),
}


@pytest.mark.parametrize("name", [*CASES, *(pytest.param(name, marks=slow) for name in SLOW_CASES)])
def test_data_between_the_nodes_is_refined_for(name):
    build, exact = (CASES | SLOW_CASES)[name]
    solution = solve(build(), adapt_mesh=True, accuracy=0.05, max_nodes=4000)
    assert solution.converged and miss(solution, exact) < 0.05


@pytest.mark.parametrize(
    ("build", "cure"),
    [
        (lambda: wall("where(0.171 < x < 0.173, a / 50, 2)", 2), "Put nodes on the interface"),
        (lambda: wall("where(0.171 < x < 0.17100001, a * 1e-8, 2)"), "Put nodes on the interface"),
        (lambda: wall("2 - (2 - a / 50) * exp(-((x - 0.19) / 0.001)^2)"), "diffusion.* between the nodes"),
        (lambda: wall(reaction="1e4 * exp(-((x - 0.19) / 0.0002)^2)"), "reaction has features"),
        (lambda: wall(wind=["1e3 * exp(-((x - 0.19) / 0.0002)^2)", 0]), r"wind\[x\] has features"),
    ],
    ids=["thin layer", "foil", "smooth layer", "reaction", "wind"],
)
def test_data_that_stays_unresolved_is_not_called_converged(build, cure):
    solution = solve(build(), adapt_mesh=True, accuracy=0.05, max_nodes=150)
    reason = solution.as_dict()["reason"]
    assert not solution.converged and re.search(cure, reason) and "order 2" not in reason


def test_a_where_keeps_its_chords_and_the_polygon_is_noted(tmp_path):
    solution = solve(pipe(12), adapt_mesh=True, accuracy=0.01)
    assert solution.converged and miss(solution, lambda a: a * 1.2 * math.sin(math.pi / 12)) < 0.01
    assert any("polygon is what is solved" in note for note in solution.as_dict()["notes"])
    solution.save(tmp_path / "pipe.h5")
    check = verify(tmp_path / "pipe.h5", samples=1)
    assert check.passed and check.mesh_errors.quantities["q"] < 0.01


def test_second_order_cells_give_the_curve():
    solution = solve(pipe(12, curved=True), adapt_mesh=True, accuracy=0.01)
    assert solution.converged and miss(solution, lambda a: a * 0.1 * math.pi) < 0.01
    assert not any("polygon" in note for note in solution.as_dict()["notes"])


@slow
def test_prisms_are_halved_until_waves_on_them_are_resolved():
    cube = Mesh.box([(0, 1), (0, 1), (0, 0.5)], [2, 1, 1], "hexahedron")
    prisms = cube.cells["hexahedron"][:, [0, 1, 2, 4, 5, 6, 0, 2, 3, 4, 6, 7]].reshape(-1, 6)
    boundary = {"lid": Dirichlet("a * (1 + cos(8 * pi * x))", where="z == 0.5")}
    problem = PDEProblem(
        Mesh(cube.points, {"wedge": prisms}), variables=A, boundary=boundary, quantities=[Average("q")]
    )
    solution = solve(problem, adapt_mesh=True, accuracy=0.2, max_nodes=12_000)
    assert solution.converged and miss(solution, lambda a: a) < 0.2


def test_a_mesh_that_follows_its_data_stays_as_it_is():
    solution = solve(wall("where(x < 0.15, a / 50, 2)"), adapt_mesh=True, accuracy=0.01)
    assert solution.converged and miss(solution, lambda a: 50 / (50 / a + 0.5)) < 0.01
    assert "The mesh was not refined." in solution.as_dict()["notes"]


def test_verify_sees_hidden_data_and_names_the_mesh(tmp_path):
    problem = aquifer(Dirichlet(f"100 + a / 100 + a * {PATCH}"))
    solve(problem).save(tmp_path / "plain.h5")
    check = verify(tmp_path / "plain.h5", samples=1)
    assert check.mesh_errors.quantities["q"] > 0.5 and check.advice.startswith("The mesh limits")
    solve(problem, adapt_mesh=True, accuracy=0.1).save(tmp_path / "adapted.h5")
    check = verify(tmp_path / "adapted.h5", samples=1)
    assert check.advice.startswith("The mesh limits") and "fixed degree" not in check.advice
    assert 0.005 < check.settings["accuracy"] < 0.05
