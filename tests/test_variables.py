"""Named variables in every place of a problem file, against scikit-fem solves at given values."""

import re

import numpy as np
import pytest
import skfem
from pde_support import SQUARE, direct
from skfem.helpers import dot, grad, mul

from lrsg_mpi import (
    Dirichlet,
    InputError,
    Mesh,
    Normal,
    PDEProblem,
    PointValue,
    Term,
    Uniform,
    read_problem,
    solve,
)

EVERY_PLACE = """
[variables]
k = { distribution = "lognormal", median = 2, log-std = 0.1 }
h = { range = [4, 6] }
air = { distribution = "normal", mean = 293, std = 3 }
E = { distribution = "truncated-normal", mean = 1, std = 0.1, range = [0.8, 1.2] }

[mesh]
box = [[0, 2], [0, 1]]
cells = [8, 4]
cell-type = "triangle"
quadrature = 4

[diffusion]
coefficient = [["k * (1 + x)", "0.3 * E"], ["0.3 * E", "4 / k"]]

[equation]
source = "exp(E + 0.1 * h) * y"
reaction = "h * x / 1000"
wind = ["E * y", "-1 / h"]

[[equation.point_source]]
point = [1.2, 0.4]
rate = "-20 * E / k"

[boundary.inlet]
where = "x < 1e-9"
dirichlet = "air + 20 * E * y"

[boundary.right]
convection = "h * (1 + y)"
ambient = "air - k"

[boundary.top]
flux = "sqrt(k * h) * x"

[[quantity]]
name = "weighted"
weight = "E * x"

[[quantity]]
name = "loss"
unit = "W/m"
outflow = "right"

[[quantity]]
name = "gain"
outflow = "inlet"

[[quantity]]
name = "wall"
average = "top"

[[quantity]]
name = "peak"
maximum = "all"

[[quantity]]
name = "coldest"
minimum = "bottom"

[[quantity]]
name = "resistance"
expression = "(peak - air) / loss"

[solver]
tol = 1e-9

[chaos]
degree = 4
"""


def every_place_in_scikit_fem(mesh, k, h, air, e):
    mesh = mesh.with_boundaries({"right": lambda x: x[0] == 2, "top": lambda x: x[1] == 1})
    basis = skfem.Basis(mesh, skfem.ElementTriP1(), intorder=5)
    right, top = (basis.boundary(name, intorder=5) for name in ("right", "top"))

    @skfem.BilinearForm
    def inside(u, v, w):
        (x, y), one = w.x, np.ones_like(w.x[0])
        tensor = np.array([[k * (1 + x), 0.3 * e * one], [0.3 * e * one, 4 / k * one]])
        return dot(mul(tensor, grad(u)), grad(v)) + (e * y * u.grad[0] - u.grad[1] / h + h * x / 1000 * u) * v

    def load(place, function):
        return skfem.LinearForm(lambda v, w: function(*w.x) * v).assemble(place)

    film = load(right, lambda x, y: h * (1 + y))
    matrix = inside.assemble(basis) + skfem.BilinearForm(lambda u, v, w: h * (1 + w.x[1]) * u * v).assemble(
        right
    )
    loads = load(basis, lambda x, y: np.exp(e + 0.1 * h) * y) + film * (air - k)
    loads += load(top, lambda x, y: np.sqrt(k * h) * x) - 20 * e / k * basis.point_source(
        np.array([1.2, 0.4])
    )
    inlet = np.flatnonzero(mesh.p[0] == 0)
    u = skfem.solve(*skfem.condense(matrix, loads, x=air + 20 * e * mesh.p[1], D=inlet))
    loss = film @ (u - air + k)
    # The residual at the inlet's corner includes the flux through the top, which is in the loads.
    return u, {
        "weighted": load(basis, lambda x, y: e * x) @ u,
        "loss": loss,
        "gain": (loads - matrix @ u)[inlet].sum(),
        "wall": load(top, lambda x, y: 1 / 2) @ u,
        "peak": u.max(),
        "coldest": u[mesh.p[1] == 0].min(),
        "resistance": (u.max() - air) / loss,
    }


def test_variables_in_every_place_agree_with_scikit_fem(tmp_path):
    (tmp_path / "every.toml").write_text(EVERY_PLACE)
    solution = solve(read_problem(tmp_path / "every.toml"))
    assert solution.converged and list(solution.variables) == ["k", "h", "air", "E"]
    box = Mesh.box([(0, 2), (0, 1)], [8, 4], cell_type="triangle")
    mesh = skfem.MeshTri(box.points.T.copy(), box.cells["triangle"].T.copy())
    for row in solution.sample_parameters(4):
        field, expected = every_place_in_scikit_fem(mesh, *row)
        assert solution.evaluate(row) == pytest.approx(field, abs=5e-4 * solution.std().max())
        for name, quantity in solution.quantities.items():
            assert quantity.evaluate(row) == pytest.approx(expected[name], abs=1e-3 * quantity.std()), name


@pytest.mark.parametrize(
    ("old", "new", "key"),
    [
        ('"4 / k"', '"2 + sin(k * x)"', "diffusion.coefficient[2][2]"),
        ('"exp(E + 0.1 * h) * y"', '{ all = "sin(k * x)" }', "equation.source.all"),
        ('"h * x / 1000"', '"sin(k * x)"', "equation.reaction"),
        ('"E * y",', '"sin(k * x)",', "equation.wind[x]"),
        ('"-20 * E / k"', '"sin(k * x)"', "equation.point_source[1].rate"),
        ('"air + 20 * E * y"', '"sin(k * x)"', "boundary.inlet.dirichlet"),
        ('"h * (1 + y)"', '"sin(k * x)"', "boundary.right.convection"),
        ('"air - k"', '"air - sin(k * x)"', "boundary.right.ambient"),
        ('"sqrt(k * h) * x"', '"sin(k * x)"', "boundary.top.flux"),
        ('"E * x"', '"sin(k * x)"', "quantity[weighted].weight"),
    ],
)
def test_what_does_not_separate_is_refused_on_reading_with_its_key_and_part(tmp_path, old, new, key):
    (tmp_path / "every.toml").write_text(EVERY_PLACE.replace(old, new))
    with pytest.raises(InputError, match=re.escape(key) + r": .*part 'sin\(k \* x\)' does not separate"):
        read_problem(tmp_path / "every.toml")


def test_too_many_terms_are_refused_at_once():
    variables = {f"k{number}": Uniform(1, 2) for number in range(40)}
    product = " * ".join(f"(x + {name})" for name in variables)
    with pytest.raises(InputError, match=r"equation.source: .*limit of 1,?000"):
        PDEProblem(Mesh.box(SQUARE, 2), source=product, variables=variables)


def test_correlated_inputs_as_expressions_of_independent_ones():
    problem = PDEProblem(
        Mesh.box(SQUARE, 2),
        coefficient="50 * exp(0.2 * a)",
        source="3 * exp(0.4 * (0.6 * a + 0.8 * b))",
        variables={"a": Normal(0, 1), "b": Normal(0, 1)},
        boundary={"left": Dirichlet(0)},
        quantities=[PointValue("end", [1, 0.5])],
    )
    end = solve(problem, accuracy=1e-3).quantities["end"]
    log_variance = 0.2**2 + 0.4**2 - 2 * 0.6 * 0.2 * 0.4  # of source / (2 coefficient)
    mean = 0.03 * np.exp(log_variance / 2)
    std = mean * np.sqrt(np.expm1(log_variance))
    assert (end.mean(), end.std()) == pytest.approx((mean, std), abs=1e-3 * std)


@pytest.mark.parametrize("cell_type", ["quad", "triangle"])
@pytest.mark.parametrize(
    "random_source",
    [{"source": "q * x", "variables": {"q": Normal(0, 1)}}, {"source_terms": [Term("q", "x", Normal(0, 1))]}],
)
def test_a_random_source_is_weighted_along_the_streamlines(cell_type, random_source):
    """Without the weighting, u would lag half a cell behind q x^2 / 2, and be up to 0.03 too low."""
    mesh = Mesh.box(SQUARE, 16, cell_type=cell_type)
    walls = {"left": Dirichlet(0)}
    found = direct(PDEProblem(mesh, diffusion=1e-9, wind=[1, 0], boundary=walls, degree=1, **random_source))
    assert found[:, 1] == pytest.approx(mesh.points[:, 0] ** 2 / 2, abs=2e-3)
