"""Slips that would give a wrong number in silence are refused or warned of, and sound problems are not."""

import re

import numpy as np
import pytest
from pde_support import CUBE, MESHES, SQUARE, galerkin

from lrsg_mpi import (
    Convection,
    Derived,
    Dirichlet,
    Flux,
    InputError,
    Lognormal,
    Maximum,
    Mesh,
    Minimum,
    Normal,
    Outflow,
    PDEProblem,
    PointSource,
    PointValue,
    RandomField,
    Uniform,
)

BOX = Mesh.box(SQUARE, 10)
PLATE = Mesh.read(MESHES / "plate-41.msh").refined()
WELL = {"point_sources": [PointSource([0.52, 0.5], -1)]}
TURNED = [["10*cos(k)^2 + sin(k)^2", "9*sin(k)*cos(k)"], ["9*sin(k)*cos(k)", "10*sin(k)^2 + cos(k)^2"]]
FIELD = RandomField("gaussian", 0.8, 2, terms=1)


def assembled(k=None, **arguments):
    defaults = {"mesh": BOX, "boundary": {"all": Dirichlet()}, "variables": k and {"k": k}, "degree": 1}
    return galerkin(PDEProblem(**defaults | arguments))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": Normal(10, 4), "boundary": {"all": Convection("k")}}, "all.convection is negative for some"),
        ({"k": Uniform(0, 1), "boundary": {"all": Convection("k - x / 4")}}, "is negative for some"),
        ({"k": Uniform(0, 1), "boundary": {"all": Convection("k * x + (1 - k) * y")}}, None),
        ({"k": Uniform(-2, 30), "reaction": "k"}, r"reaction is negative.*down to -2\)"),
        ({"k": Uniform(0, 1), "reaction": "k * x + k^2 * (1 - x)"}, None),
        ({"k": Uniform(-1.2, 1), "coefficient": [[1, "k"], ["k", 1]]}, "can be negative.* is -0.2 at"),
        ({"k": Uniform(0, 1), "coefficient": TURNED}, None),
        ({"k": Uniform(0, 1), "coefficient": TURNED, "field": FIELD}, "can be negative"),
        ({"k": Uniform(0.6, 3), "coefficient": "k * (x - 0.5) + k^2 * (1 - x)"}, None),
        ({"k": Uniform(0.3, 3), "coefficient": "k * (x - 0.5) + k^2 * (1 - x)"}, "can be negative"),
        ({"k": Normal(200, 5), "coefficient": "k"}, None),
        ({"k": Lognormal(1, 3), "coefficient": "k"}, None),
        ({"k": Uniform(1, 2)}, "No expression uses the variable k"),
        ({"k": Uniform(1, 2), "quantities": [Derived("square", "k^2")]}, None),
        ({"point_sources": [PointSource([0, 0.53], 1)]}, r"point_source\[1\] at \(0, 0.53\) lies on a Dir"),
        (WELL | {"quantities": [PointValue("head", [0.5, 0.5])]}, r"quantity\[head\] reads u in the cell"),
        (WELL | {"quantities": [Minimum("lowest")]}, r"quantity\[lowest\] reads u in the cell"),
        (WELL | {"quantities": [Maximum("a"), Minimum("b", "top"), PointValue("c", [0.7, 0.5])]}, None),
        ({"coefficient": "where(abs(x - 0.52) < 1e-5, 1e-6, 1)"}, r"'abs\(x - 0.52\) < 1e-5' holds"),
        ({"coefficient": "1e-6 + (x < 0.51 or x > 0.53)"}, "'x < 0.51 or x > 0.53' fails"),
        ({"mesh": Mesh.box(CUBE, 3), "reaction": "(x > 0.4) * (x < 0.41)"}, "reaction: no cell lies wholly"),
        ({"mesh": PLATE, "coefficient": {"11": "1 + (x > 0.99)", "12": 1}}, "'x > 0.99' holds"),
        ({"boundary": {"top": Convection("1 + 1e5 * (abs(x - 0.52) < 1e-4)")}}, "convection: no cell"),
        ({"boundary": {"top": Convection(1, "abs(x - 0.52) < 1e-4")}}, "ambient: no cell"),
        ({"coefficient": "1 + (0.3 <= x <= 0.4) + (x >= 0) + (y > 1) + (z > 0)"}, None),
        ({"boundary": {"top": Convection("1 + (0.3 <= x <= 0.4) + (y < 1)")}}, None),
        ({"boundary": {"a": Dirichlet(where="y == 0 and 0.2 <= x <= 0.35")}}, "whole facets only.* 6.%"),
        ({"boundary": {"a": Dirichlet(where="x < 1e-9")}}, None),
        ({"coefficient": 1e-5, "reaction": 1, "source": 1}, "overshoot"),
        ({"coefficient": 1e-5, "reaction": 1, "source": 1, "wind": [1, 0]}, None),
    ],
)
def test_warnings(arguments, message):
    warnings = assembled(**arguments).warnings
    assert not warnings if message is None else re.search(message, "".join(warnings))


INNER = np.array([[5 + 11 * row, 16 + 11 * row] for row in range(10)])
CUT = Mesh(BOX.points, BOX.cells, boundaries={"cut": INNER})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"boundary": {"all": Convection("x - 0.1")}}, "boundary.all.convection is negative"),
        ({"boundary": {"all": Convection(0, 293)}}, "singular"),
        ({"mesh": CUT, "quantities": [Outflow("across", "cut")]}, "'cut' lies inside the domain"),
        ({"quantities": [Maximum("hot spot"), Derived("d", "hot_spot - 1")]}, "use the name 'hot spot'"),
        ({"quantities": [Derived("a", "b"), Derived("b", "a + 1")]}, "depend on each other"),
        ({"quantities": [Derived("a", "x")]}, "cannot use x, y or z"),
        ({"quantities": [Maximum("a", "chip")]}, "no region or boundary 'chip'"),
        ({"coefficient": [[1, 0.1], [0.2, 1]]}, r"not symmetric.*\(1, 2\) and \(2, 1\)"),
        ({"k": Uniform(-1, 1), "coefficient": [[2, "k"], ["-k", 2]]}, "not symmetric"),
        ({"coefficient": [[1, 2], [2, 1]]}, "has the eigenvalue -1 at"),
        ({"coefficient": [1, 1, 1]}, "3 rows, but the mesh is 2D"),
        ({"coefficient": 1, "diffusion": 1}, "one thing"),
        ({"point_sources": [PointSource([2, 0.5], 1)]}, r"point_source\[1\].point: .*outside"),
        ({"boundary": {"a": Dirichlet(where="x > 2")}}, "boundary.a: .*no outer facet"),
        ({"boundary": {"all": Dirichlet(where="x > 0")}}, "another name"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        assembled(**arguments)


@pytest.mark.parametrize("origin", [0, 5_400_000])
def test_where_is_blind_to_the_rounding_of_nodes(origin):
    mesh = Mesh.box([(origin, origin + 1), (0, 1)], 10)
    strips = {
        "a": Flux(1, where=f"y == 0 and x <= {origin}.3"),
        "b": Flux(10, where=f"x == {origin} and 0.2 <= y <= 0.7"),
    }
    parts = assembled(mesh=mesh, boundary=strips | {"top": Dirichlet()})
    assert parts.system.rhs_y.sum() == pytest.approx(5.3) and not parts.warnings


def test_the_summary_totals_each_kind_of_source():
    walls = {"left": Flux("k * y"), "right": Convection(7, 293)}
    parts = assembled(Uniform(2, 4), source="k", boundary=walls, **WELL)
    assert parts.notes == ["The mean sources add up to 3.5: 3 in the cells, -1 at points, 1.5 as flux."]
