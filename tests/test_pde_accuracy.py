"""Discretised PDEs against manufactured solutions, collocation and the built-in benchmarks."""

import numpy as np
import pytest
from pde_support import CUBE, MESHES, SQUARE, coefficients, direct, galerkin, quantities

from lrsg_mpi import (
    Beta,
    ConvectionDiffusion,
    Diffusion,
    Dirichlet,
    Flux,
    Integral,
    Mesh,
    Normal,
    PDEProblem,
    PointValue,
    RandomField,
    Term,
    Uniform,
    read_problem,
)
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.assembly import cell_chunks

WIND = np.array([1.0, -2.0, 0.5])


def exact(x, y, z=0.0):
    return np.exp(x) * np.sin(2 * y + z)


def manufactured(mesh, scale=1.0):
    """a = scale (1 + x y), the wind (1 + y) WIND, the reaction 1 + x, and flux where x is largest."""
    dim = mesh.points.shape[1]

    def source(x, y, z=0.0):
        u, turned = exact(x, y, z), np.exp(x) * np.cos(2 * y + z)
        gradient = [u, 2 * turned, turned][:dim]
        divergence = (1 + x * y) * (-3 if dim == 2 else -4) * u + y * gradient[0] + x * gradient[1]
        return -scale * divergence + (1 + y) * (WIND[:dim] @ gradient) + (1 + x) * u

    return PDEProblem(
        mesh,
        diffusion=f"{scale} * (1 + x*y)",
        wind=[f"{speed} * (1 + y)" for speed in WIND[:dim]],
        reaction="1 + x",
        source=source,
        boundary={"all": Dirichlet(exact), "3": Flux(f"{scale} * (1 + x*y) * exp(x) * sin(2*y + z)")},
    )


def l2_error(mesh, solution):
    chunks = cell_chunks(mesh.points, mesh.cells, 3)
    errors = (
        c.weights * (solution[c.nodes] @ c.shape_values.T - exact(*c.coordinates.T).T) ** 2 for c in chunks
    )
    return np.sqrt(sum(error.sum() for error in errors))


def distorted(cell_type):
    if cell_type == "mixed":
        return Mesh.read(MESHES / "plate-41.msh").refined(2)
    flat = cell_type in ("triangle", "quad")
    box = Mesh.box(SQUARE if flat else CUBE, 3, cell_type=cell_type)
    inner = (box.points > 0) & (box.points < 1)
    points = box.points + inner * np.random.default_rng(4).uniform(-0.06, 0.06, inner.shape)
    return Mesh(points, box.cells, boundaries={"3": lambda x, *_: x == 1}).refined(2 if flat else 1)


@pytest.mark.parametrize("cell_type", ["triangle", "quad", "mixed", "tetra", "hexahedron"])
def test_second_order_in_l2_with_flux_wind_and_reaction(cell_type):
    coarse = distorted(cell_type)
    errors = [l2_error(mesh, direct(manufactured(mesh))[:, 0]) for mesh in (coarse, coarse.refined())]
    assert 1.9 < np.log2(errors[0] / errors[1]) < 2.1


@pytest.mark.parametrize("cell_type", ["triangle", "quad"])
def test_streamline_diffusion_stays_accurate_where_wind_dominates(cell_type):
    coarse = distorted(cell_type)
    errors = [l2_error(mesh, direct(manufactured(mesh, 1e-6))[:, 0]) for mesh in (coarse, coarse.refined())]
    assert np.log2(errors[0] / errors[1]) > 1.5 and errors[1] < 2e-3


def test_streamline_diffusion_removes_the_wiggles_of_a_boundary_layer():
    mesh = Mesh.box(SQUARE, [10, 3])
    problem = PDEProblem(
        mesh, diffusion=0.002, wind=[1, 0], boundary={"left": Dirichlet(0), "right": Dirichlet(1)}
    )
    parts = galerkin(problem)
    assert coefficients(parts)[:, 0] == pytest.approx(np.exp((mesh.points[:, 0] - 1) / 0.002), abs=1e-12)
    assert "30 of 30 cells" in parts.notes[0] and not parts.system.symmetric


@pytest.mark.parametrize("cell_type", ["triangle", "quad", "tetra", "hexahedron"])
def test_jumps_that_the_mesh_does_not_follow_are_integrated_closely(cell_type):
    flat = cell_type in ("triangle", "quad")
    box = Mesh.box(SQUARE if flat else CUBE, 8, cell_type=cell_type)
    mirror = {"triangle": [1, 0, 2], "quad": [1, 0, 3, 2], "tetra": [1, 0, 2, 3]}.get(
        cell_type, [4, 5, 6, 7, 0, 1, 2, 3]
    )
    ball = "hypot(x - 0.5, y - 0.45, z - 0.5 * (z > 0)) < 0.3"
    weights = [
        Integral("slab", lambda x, *_: x < 0.41),
        Integral("ball", ball),
        Integral("ramp", "9*(x < 0.41) + y"),
    ]
    found = []
    for mesh in (box, Mesh(box.points, box.cells[cell_type][:, mirror])):
        problem = PDEProblem(mesh, reaction=1, boundary={"all": Flux("x < 0.41")}, quantities=weights)
        parts = galerkin(problem)
        found.append([*(values.sum() for values in parts.quantities.values()), parts.system.rhs_y.sum()])
    volume, inlet = (np.pi * 0.09, 1.82) if flat else (np.pi * 0.036, 2.64)
    assert found[0] == pytest.approx([0.41, volume, 4.19, inlet], rel=4e-3)
    assert found[1] == pytest.approx(found[0], rel=1e-12)


def test_random_terms_sources_and_lifted_data_agree_with_collocation():
    mesh = Mesh.read(MESHES / "plate-41.msh")
    common = {
        "wind": [0.5, "x / 4"],
        "reaction": 0.5,
        "boundary": {"entrée": Dirichlet("1 + y"), "3": Flux(2)},
        "quantities": [PointValue("point", [1.3, 0.4]), Integral("integral", "x")],
    }
    problem = PDEProblem(
        mesh,
        diffusion=1,
        terms=[Term("a", {"11": "1 + y"}, Uniform(0, 0.6)), Term("b", "x", Beta(2, 1, -0.1, 0.2))],
        source="y",
        source_terms=[Term("f", "x < 1", Normal(3, 2))],
        degree=6,
        **common,
    )
    nodes, weights = np.polynomial.legendre.leggauss(5)
    samples, masses = [], []
    for a, a_mass in zip(0.3 + 0.3 * nodes, weights / 2, strict=True):
        for b, b_mass in zip(0.05 + 0.15 * nodes, weights * (1 + nodes) / 2, strict=True):
            for f in (1, 5):
                mean = f"1 + {a} * (1 + y) * (x < 1) + {b} * x"
                fixed = PDEProblem(mesh, diffusion=mean, source=f"y + {f} * (x < 1)", **common)
                samples.append([values[0] for values in quantities(fixed).values()])
                masses.append(a_mass * b_mass / 2)
    means = np.average(samples, axis=0, weights=masses)
    variances = np.average((samples - means) ** 2, axis=0, weights=masses)
    found = np.array(list(quantities(problem).values()))
    assert found[:, 0] == pytest.approx(means, rel=1e-7)
    assert (found[:, 1:] ** 2).sum(axis=1) == pytest.approx(variances, rel=1e-6)


@pytest.mark.parametrize("cell_type", ["quad", "triangle"])
def test_modes_interpolated_from_the_nodes_give_the_same_variance_to_second_order(monkeypatch, cell_type):
    def deviation(cells, kind):
        field = RandomField("gaussian", 0.1, 0.7, terms=3)
        mesh, total = Mesh.box(SQUARE, cells, cell_type=kind), [Integral("total")]
        problem = PDEProblem(
            mesh, field=field, source=1, boundary={"all": Dirichlet()}, quantities=total, degree=1
        )
        return np.linalg.norm(quantities(problem)["total"][1:])

    expected = [deviation(cells, "quad") for cells in (8, 16)]
    monkeypatch.setattr("lrsg_mpi.problems.binding.MANY_CELLS", 0)
    coarse, fine = np.array([deviation(cells, cell_type) for cells in (8, 16)]) / expected - 1
    assert 3.5 < coarse / fine < 4.5 and abs(fine) < 0.01


def test_the_convection_benchmark_on_its_stretched_grid():
    benchmark = ConvectionDiffusion(level=4, nu=1 / 200, degree=0)
    expected, record = direct(benchmark), benchmark.record(Group())
    data = Dirichlet("x * (1 - exp(200 * (y - 1)))")
    problem = PDEProblem(
        Mesh(record.points, record.cells), diffusion="1/200", wind=[0, 1], boundary={"all": data}
    )
    assert direct(problem) == pytest.approx(expected, abs=1e-12)


def test_the_diffusion_benchmark_as_a_problem_file(tmp_path):
    path = tmp_path / "benchmark.toml"
    path.write_text(
        "mesh = { box = [[0, 1], [0, 1]], cells = [16, 16] }\n"
        "equation.source = 1\n"
        'diffusion.field = { covariance = "separable-exponential", sigma = 0.05, length = 4, terms = 5 }\n'
        "boundary.all.dirichlet = 0\n"
    )
    ours, built_in = direct(read_problem(path, degree=2)), direct(Diffusion(level=4, degree=2))
    assert ours[:, 0] == pytest.approx(built_in[:, 0], rel=1e-8)
    assert np.square(ours[:, 1:]).sum(axis=1) == pytest.approx(
        np.square(built_in[:, 1:]).sum(axis=1), rel=1e-6
    )
    assert np.abs(ours - built_in).max() < 1e-9  # the modes have the same order and signs
