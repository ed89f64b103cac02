"""Every feature at second order, against closed forms. The rates are in mpi/test_second_order_parallel.py."""

import meshio
import numpy as np
import pytest
from mesh_support import SECOND_ORDER, quarter_ring, unit_arrays, unit_mesh, warped
from order_support import TURNED, WAVE
from pde_support import SQUARE, direct, quantities

from lrsg_mpi import (
    Convection,
    Dirichlet,
    Flux,
    Integral,
    Mesh,
    Outflow,
    PDEProblem,
    PointSource,
    PointValue,
    RandomField,
    Uniform,
    read_problem,
    solve,
)


@pytest.mark.parametrize("kind", SECOND_ORDER)
def test_a_quadratic_is_exact_with_a_random_tensor_a_strong_wind_and_every_condition(kind):
    """u = x^2 + x y for every k. Its flux along x is k (5 x + 2 y)."""
    dim, u = 2 if kind in SECOND_ORDER[:2] else 3, "(x**2 + x * y)"
    tensor = [row[:dim] for row in (["2 * k", "k", 0], ["k", "2 * k", 0], [0, 0, "k"])[:dim]]
    problem = PDEProblem(
        unit_mesh(kind, 3),
        diffusion=tensor,
        wind=["40 + 40 * y", "20 * x", 0][:dim],
        reaction=2,
        source=f"-6 * k + (40 + 40 * y) * (2 * x + y) + 20 * x**2 + 2 * {u}",
        variables={"k": Uniform(0.01, 0.02)},
        boundary={
            "all": Dirichlet(u),
            "out": Convection(3, ambient=f"{u} + k * (5 + 2 * y) / 3", where="x == 1"),
            "lid": Flux("k * (4 * x + 1)", where="y == 1"),
        },
        quantities=[PointValue("point", [0.4, 0.3, 0.2][:dim]), Integral("integral"), Outflow("out", "out")],
        degree=1,
    )
    solution = solve(problem, tol=1e-11)
    assert "Streamline diffusion acts" in " ".join(solution.as_dict()["notes"])
    x, y = solution.points().T[:2]
    assert solution.mean() == pytest.approx(x**2 + x * y, abs=1e-8) and solution.std().max() < 1e-8
    means = [quantity.mean() for quantity in solution.quantities.values()]
    assert means == pytest.approx([0.28, 7 / 12, -6 * 0.015], rel=1e-6)


@pytest.mark.parametrize("kind", SECOND_ORDER[:2])
def test_streamline_diffusion_keeps_the_order_where_diffusion_still_counts(kind):
    errors = []
    for cells in (4, 16):
        points, blocks = unit_arrays(kind, cells)
        mesh, source = Mesh(warped(points), blocks), f"1.03 * {WAVE} + 2 * x * {TURNED}"
        problem = PDEProblem(
            mesh, diffusion=0.01, wind=[1, "x"], source=source, boundary={"all": Dirichlet(WAVE)}
        )
        x, y = mesh.points.T
        errors.append(np.sqrt(np.mean((direct(problem)[:, 0] - np.exp(x) * np.sin(2 * y)) ** 2)))
    assert np.log2(errors[0] / errors[1]) / 2 > 2.7


@pytest.mark.parametrize("kind", SECOND_ORDER[:2])
def test_a_well_has_its_logarithm_and_all_of_its_rate_flows_out(kind):
    head = "-log((x - 0.41)**2 + (y - 0.53)**2) / (4 * pi)"
    problem = PDEProblem(
        unit_mesh(kind, 16),
        point_sources=[PointSource([0.41, 0.53], 1)],
        boundary={"all": Dirichlet(head)},
        quantities=[PointValue("far", [0.81, 0.23]), Outflow("out", "all")],
    )
    far, out = (quantity.mean() for quantity in solve(problem, tol=1e-10).quantities.values())
    assert far == pytest.approx(-np.log(0.5) / (2 * np.pi), rel=2e-4) and out == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("kind", SECOND_ORDER)
def test_the_flow_through_a_curved_ring(kind):
    boundary = {
        "inner": Dirichlet(1, where="x**2 + y**2 < 1.0001"),
        "outer": Convection(2, ambient=0, where="x**2 + y**2 > 3.9999"),
    }
    problem = PDEProblem(Mesh(*quarter_ring(kind, 4)), boundary=boundary, quantities=[Outflow("in", "inner")])
    assert solve(problem).quantities["in"].mean() == pytest.approx(-np.pi / 2 / (np.log(2) + 1 / 4), rel=2e-4)


@pytest.mark.parametrize("kind", ["additive", "lognormal"])
def test_a_random_field_gives_the_limit_of_first_order(kind):
    def moments(cells, order):
        field = RandomField("separable-exponential", 0.2, 1, terms=3, kind=kind)
        mesh, wanted = Mesh.box(SQUARE, cells).with_order(order), [Integral("q", "x")]
        held = {"all": Dirichlet()}
        (q,) = quantities(
            PDEProblem(mesh, field=field, source=1, boundary=held, quantities=wanted, degree=2)
        ).values()
        return np.array([q[0], np.linalg.norm(q[1:])])

    assert moments(10, 2) == pytest.approx((4 * moments(24, 1) - moments(12, 1)) / 3, rel=2e-4)


@pytest.mark.parametrize("backend", ["serial", "petsc"])
def test_the_coarse_stage_leads_to_the_galerkin_solution(backend):
    if backend == "petsc":
        pytest.importorskip("petsc4py")
    mesh, field = Mesh.box(SQUARE, 24, "triangle").with_order(2), RandomField("gaussian", 0.1, 1, terms=2)
    problem = PDEProblem(mesh, field=field, source=1, boundary={"all": Dirichlet()}, degree=2)
    solution = solve(problem, tol=1e-8, backend=backend)
    assert solution.converged and solution.as_dict()["seconds"]["coarse"] > 0
    assert solution.y @ solution.z.T == pytest.approx(direct(problem), abs=1e-8)


def test_a_file_of_second_order_is_curved_unless_order_is_1(tmp_path):
    def integral(kind, keys):
        points, cells = quarter_ring(kind, 4)
        meshio.write_points_cells(tmp_path / "a.vtu", np.pad(points, ((0, 0), (0, 1))), cells)
        (tmp_path / "a.toml").write_text(
            f'[mesh]\nfile = "a.vtu"\n{keys}\n[equation]\nsource = "x"\nreaction = 1\n'
            '[[quantity]]\nname = "q"\nweight = "y"\n[[quantity]]\nname = "moment"\nweight = 1\n'
        )
        return [values[0] for values in quantities(read_problem(tmp_path / "a.toml")).values()]

    assert integral("triangle6", "")[1] == pytest.approx(7 / 3, rel=2e-4)  # the integral of x
    assert integral("triangle6", "order = 1") == pytest.approx(integral("triangle", ""), rel=1e-9)
    # Refinement comes first, so the new corners lie on the arcs.
    assert integral("triangle6", "refine = 3\norder = 1")[1] == pytest.approx(7 / 3, rel=1e-3)
