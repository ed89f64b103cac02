"""Sources smaller than a cell are integrated, or come with a warning."""

import numpy as np
import pytest
from pde_support import CUBE, MESHES, SQUARE, galerkin, quantities

from lrsg_mpi import Dirichlet, Flux, Integral, Mesh, PDEProblem, PointSource, PointValue
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.problems.enclosures import enclosure

DISC = "(hypot(x - 0.51, y - 0.507) < 0.002) / (pi * 0.002**2)"
BALL = "(hypot(x - 0.51, y - 0.407, z - 0.3) < 0.004) / (4 / 3 * pi * 0.004**3)"
PEAK = "exp(-((x - 0.5)**2 + (y - 0.5)**2) / (2 * 0.002**2)) / (2 * pi * 0.002**2)"


def total_load(mesh, **arguments):
    parts = galerkin(PDEProblem(mesh, reaction=1, **arguments))
    return parts.system.rhs_y.sum(), parts


@pytest.mark.parametrize(
    ("mesh", "source", "total"),
    [
        (Mesh.box(SQUARE, 32), f"1 + {DISC}", 2),
        (Mesh.box(SQUARE, 32), PEAK, 1),
        (Mesh.box(SQUARE, 5, cell_type="triangle").with_order(2), DISC, 1),
        (Mesh.read(MESHES / "plate-41.msh"), {"11": DISC, "12": 3}, 4),
        (Mesh.box(CUBE, 3), BALL, 1),
        (Mesh.read(MESHES / "exports" / "pyramids.msh"), BALL, 1),
        (Mesh.box(SQUARE, 8), lambda x, y: (np.hypot(x - 0.5625, y - 0.5625) < 1e-3) / (np.pi * 1e-6), 1),
    ],
)
def test_the_total_is_right_and_is_reported(mesh, source, total):
    found, parts = total_load(mesh, source=source)
    assert found == pytest.approx(total, rel=1e-2) and not parts.warnings
    assert f"add up to {found:.5g}." in parts.notes[-1]


@pytest.mark.parametrize(
    ("mesh", "source", "total"),
    [
        (Mesh.box(SQUARE, 32), "(abs(x - 0.51) < 1e-3) / 2e-3", 1),
        (Mesh.box(CUBE, 8), "(hypot(x - 0.4, y - 0.4) < 4e-3) / (pi * 4e-3**2)", 1),
        (Mesh.box(CUBE, 8), "1 + (abs(z - 0.4) < 2e-3) / 4e-3", 2),
        (Mesh.box(SQUARE, [4, 2000]), "10 + (abs(x - 0.085) < 0.03) / 0.06", 11),
    ],
)
def test_lines_and_sheets_along_the_grid_do_not_add_up_their_errors(mesh, source, total):
    found, parts = total_load(mesh, source=source)
    assert found == pytest.approx(total, abs=1e-2) and not parts.warnings


def test_a_small_well_is_a_point_source():
    def drop(**well):
        walls = {"left": Dirichlet(0), "right": Dirichlet(0)}
        mesh, probe = Mesh.box([[0, 2000], [0, 1000]], [80, 40]), PointValue("drop", [1000, 500])
        problem = PDEProblem(mesh, diffusion=1e-4, boundary=walls, quantities=[probe], **well)
        return quantities(problem)["drop"][0]

    disc = drop(source="-2e-4 / (pi * 0.5^2) * (hypot(x - 1212.5, y - 512.5) < 0.5)")
    assert disc == pytest.approx(-0.88, abs=0.01)
    assert disc == pytest.approx(drop(point_sources=[PointSource([1212.5, 512.5], -2e-4)]), rel=3e-3)


def test_a_small_spot_of_flux_and_a_small_weight():
    spot = {"front": Flux(DISC)}
    found, parts = total_load(Mesh.box(CUBE, 4), boundary=spot, quantities=[Integral("window", BALL)])
    assert [found, parts.quantities["window"].sum()] == pytest.approx([1, 1], rel=1e-2)


def test_what_is_too_fine_gives_a_warning(monkeypatch):
    monkeypatch.setattr("lrsg_mpi.problems.small_sources._MOST_PIECES", 2000)
    _, parts = total_load(Mesh.box(SQUARE, 4), source="(abs(x - 0.3 * y - 0.31) < 1e-9) * 1e9")
    assert (
        "equation.source has features too fine" in parts.warnings[0] and "point_source" in parts.warnings[0]
    )


def test_an_unresolved_reaction_layer_gives_a_warning():
    def warnings(cells, walls):
        problem = PDEProblem(Mesh.box(SQUARE, cells), diffusion=1e-3, source=1, reaction=1, boundary=walls)
        return "".join(galerkin(problem).warnings)

    assert "overshoot" in warnings(8, {"all": Dirichlet(0)})
    assert not warnings(16, {"all": Dirichlet(0)}) and not warnings(8, {})


@pytest.mark.parametrize(
    "text",
    [
        "sin(7*x) * cos(5*y) - tan(x + y)",
        "(x - y)^2 + x^3 / (2 + y) - 2^x + y^-2",
        "where(x < y <= 0.5 or not x > -0.2, sqrt(abs(x)), log(2 + y)) + (x == y)",
        "atan2(y, x) + mod(3*x, 0.7) + floor(2*y) + max(x, y, 0.1) - min(x, -y)",
        "hypot(x, y, 0.1) * cosh(x) - erf(y) * acos(x / 2) + (x > 0 and y != 0)",
    ],
)
def test_enclosures_hold_and_shrink(text):
    generator, expression = np.random.default_rng(1), Expression(text)
    low, sides = generator.uniform(-1, 0.5, (500, 2)), generator.uniform(0, 0.5, (500, 2))
    least, most = enclosure(expression, low, low + sides)
    values = expression(*(low + generator.random((200, 1, 2)) * sides).T)
    assert (least[:, None] <= values + 1e-9).all() and (values <= most[:, None] + 1e-9).all()
    least, most = enclosure(expression, low, low + 1e-9 * sides)
    assert np.median(most - least) < 1e-7
