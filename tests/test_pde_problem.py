"""PDEProblem: the forms of field values, boundary rules, records, warnings and refusals."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from pde_support import MESHES, SQUARE, coefficients, direct, galerkin

from lrsg_mpi import (
    Dirichlet,
    Flux,
    InputError,
    Integral,
    Mesh,
    Normal,
    PDEProblem,
    PointValue,
    RandomField,
    Term,
    Uniform,
    load,
    solve,
    verify,
)
from lrsg_mpi.backends.group import Group
from lrsg_mpi.verification.registry import rebuild

PLATE = Mesh.read(MESHES / "plate-41.msh")  # 14 triangles left of x = 1, and 6 quadrilaterals
BOX = Mesh.box(SQUARE, 4)
WALLS = {"all": Dirichlet(0)}
STEP = np.repeat([2.0, 3.0], [14, 6])


def everywhere(value):
    return PDEProblem(
        PLATE,
        diffusion=value,
        terms=[Term("a", value, Uniform(-0.2, 0.3))],
        source=value,
        source_terms=[Term("f", value)],
        wind=[value, 1],
        reaction=value,
        boundary={"entrée": Dirichlet(value), "3": Flux(value)},
        quantities=[Integral("weighted", value), PointValue("point", (0.4, 0.7))],
        degree=1,
    )


@pytest.mark.parametrize(
    ("value", "expression"),
    [
        (np.float32(2), "2 + 0*x"),
        (lambda x, y: 2, "2"),
        (lambda x, y: 1 + x * y, "1 + x*y"),
        (1 + PLATE.points[:, 0], "1 + x"),
        (STEP[:, None], "2 + (x > 1)"),
        ({"11": 2, "12": "3"}, "2 + (x > 1)"),
        ({"12": 3, "plate": 2}, "2 + (x > 1)"),
        ({"ALL": "1 + y", "12": lambda x, y: x}, "where(x > 1, x, 1 + y)"),
    ],
    ids=["number", "scalar-function", "function", "nodes", "cells", "table", "nested", "table-function"],
)
def test_each_form_of_field_value_in_each_place_and_from_its_record(value, expression):
    expected = galerkin(everywhere(expression))
    problem = everywhere(value)
    record = problem.record(Group())
    stored = replace(
        record,
        description=json.loads(json.dumps(record.description, sort_keys=True, allow_nan=False)),
        cells=dict(sorted(record.cells.items())),
    )
    for parts in (galerkin(problem), galerkin(rebuild(stored))):
        assert coefficients(parts) == pytest.approx(coefficients(expected), abs=1e-12)
        assert parts.quantities["weighted"] == pytest.approx(expected.quantities["weighted"])


def test_a_flat_array_holds_cell_values_when_its_length_says_so():
    x = BOX.points[BOX.cells["quad"], 0].mean(axis=1)
    by_cell, by_formula = (direct(PDEProblem(BOX, source=f, boundary=WALLS)) for f in (x > 0.5, "x > 0.5"))
    assert by_cell == pytest.approx(by_formula)


def test_a_result_file_stands_alone_with_functions_and_a_random_field(tmp_path):
    problem = PDEProblem(
        PLATE.refined(),
        diffusion=lambda x, y: 1 + x,
        field=RandomField("gaussian", 0.1, 2.0, terms=3),
        boundary={"entrée": Dirichlet(lambda x, y: y), "3": Flux(1)},
        quantities=[PointValue("end", [2, 0.5])],
        degree=2,
    )
    solution = solve(problem, tol=1e-9)
    assert solution.y @ solution.z.T == pytest.approx(direct(problem), abs=1e-7)
    solution.save(tmp_path / "out.h5")
    assert verify(tmp_path / "out.h5").passed
    assert load(tmp_path / "out.h5").at([2, 0.5]).std() == pytest.approx(solution.quantities["end"].std())


def test_no_random_variables():
    solution = solve(PDEProblem(BOX, boundary={"left": Dirichlet(1), "right": Flux(2)}), tol=1e-10)
    assert solution.converged and not solution.variance().any()
    assert solution.mean() == pytest.approx(1 + 2 * BOX.points[:, 0])


def test_node_order_and_cell_orientation_do_not_matter():
    order = np.random.default_rng(5).permutation(len(BOX.points))
    shuffled = Mesh(
        np.pad(BOX.points[order], ((0, 0), (0, 1))), np.argsort(order)[BOX.cells["quad"][::-1, ::-1]]
    )
    plain, mixed = (
        direct(PDEProblem(m, source="x*y^2", wind=[30, 1], boundary=WALLS)) for m in (BOX, shuffled)
    )
    assert mixed == pytest.approx(plain[order])


@pytest.mark.parametrize("outer", ["all", "walls"])
def test_a_part_overrides_the_one_around_it_in_any_order(outer):
    items = [("3", Flux(1)), (outer, Dirichlet("where(x == 2 and 0 < y < 1, 99, x)"))]
    for boundary in (items, items[::-1]):
        assert direct(PDEProblem(PLATE, boundary=dict(boundary)))[:, 0] == pytest.approx(PLATE.points[:, 0])


def test_where_dirichlet_parts_meet_the_later_one_holds_and_all_comes_first():
    boundary = {"left": Dirichlet(1), "bottom": Dirichlet(2), "all": Dirichlet(3)}
    assert direct(PDEProblem(BOX, boundary=boundary))[[0, 4, 20, 24], 0].tolist() == [2, 2, 1, 3]


def test_conditions_on_an_inner_line_and_at_a_point():
    x = PLATE.points[:, 0]
    ends = {"entrée": Dirichlet(0), "3": Dirichlet(0)}
    assert direct(PDEProblem(PLATE, boundary=ends | {"seam": Flux(2)}))[:, 0] == pytest.approx(1 - abs(x - 1))
    assert direct(PDEProblem(PLATE, boundary={"corner": Dirichlet(4)})) == pytest.approx(4)


def two_pieces():
    points, cells = np.vstack([BOX.points, BOX.points + 2]), BOX.cells["quad"]
    return Mesh(points, np.vstack([cells, cells + 25]), boundaries={"left": lambda x, y: x == 0})


def test_a_reaction_anchors_a_piece_without_dirichlet_data():
    problem = PDEProblem(
        two_pieces(), reaction="x > 1", source="3 * (x > 1)", boundary={"left": Dirichlet(1)}
    )
    assert direct(problem)[:, 0] == pytest.approx(np.repeat([1, 3], 25))


OVERLAPPING = Mesh(
    BOX.points,
    BOX.cells,
    regions={"a": [0, 1], "b": [1, 2]},
    boundaries={"a": [[0, 1], [1, 2]], "b": [[1, 2], [2, 3]], "none": lambda x, y: x > 9},
)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"boundary": {}}, "singular"),
        ({"boundary": {"all": Flux(1)}, "wind": [1, 0], "reaction": "0 * x"}, "singular"),
        (
            {"mesh": two_pieces(), "reaction": "x < 1", "boundary": {"left": Dirichlet()}},
            r"piece .* at \(2, 2\)",
        ),
        ({"boundary": {"lefft": Dirichlet()}}, "Did you mean 'left'.*left, right, bottom, top, all"),
        ({"boundary": {"left": 0}}, "Dirichlet or Flux"),
        ({"boundary": {"left": Dirichlet("1/y")}}, r"boundary.left.dirichlet is not finite at \(0, 0\)"),
        ({"mesh": PLATE, "boundary": {"corner": Flux(1)}}, "only points"),
        ({"mesh": PLATE, "boundary": {"2": Flux(1), "entrée": Dirichlet()}}, "overlap"),
        ({"mesh": OVERLAPPING, "boundary": {"a": Dirichlet(1), "b": Dirichlet(2)}}, "overlap"),
        ({"mesh": OVERLAPPING, "boundary": {"none": Dirichlet(1)}}, "empty"),
        ({"mesh": OVERLAPPING, "source": {"a": 1, "b": 2}}, "equation.source: 'a' and 'b' overlap"),
        ({"mesh": Mesh.box(SQUARE, 1)}, "nothing to solve"),
        ({"mesh": "plate.msh"}, "must be a Mesh"),
        ({"mesh": PLATE, "diffusion": {"11": 1}}, "is 0 at .*Regions left out"),
        ({"mesh": PLATE, "source": {"plates": 1}}, "no region 'plates'. Did you mean 'plate'"),
        ({"diffusion": "x - 0.5"}, "diffusion.mean is -.*positive"),
        ({"diffusion": 1e200}, "too large"),
        ({"terms": [Term("a", 1, Uniform(-3, 0))]}, "terms' means added, is -0.5"),
        ({"terms": [Term("a", 0.1)], "source_terms": [Term("a", 1)]}, "Two random variables"),
        ({"terms": [Term("xi1", 0.1)], "field": RandomField("gaussian", 0.1, 2)}, "Two random variables"),
        ({"source": np.nan}, "finite"),
        ({"source": 1j}, "finite number"),
        ({"source": np.full(25, np.inf)}, "not finite at"),
        ({"source": "sqrt(x - 0.5)"}, "equation.source is not finite at"),
        ({"source": np.ones(7)}, r"node \(25\) or a cell \(16\)"),
        ({"source": lambda p: p[0]}, r"called as f\(x, y\)"),
        ({"source": lambda x, y: 1 if x < y else 0}, "with arrays"),
        ({"source": lambda x, y: x[:2]}, "returned the shape"),
        ({"source": lambda x, y: x + 1j}, "real numbers"),
        ({"wind": [1, 0, 1]}, "3 components"),
        ({"wind": "x"}, "each axis"),
        ({"quantities": [PointValue("q", [2, 0])]}, r"quantity\[q\].point: .*outside"),
        ({"quantities": [Integral("q"), Integral("q")]}, "Two quantities"),
        ({"terms": [Term(f"t{i}", 0) for i in range(200)], "degree": 9}, "would not fit"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        galerkin(PDEProblem(**{"mesh": BOX, "boundary": WALLS} | arguments))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"terms": [Term("a", 0.6), Term("b", -0.6)]}, "can be negative.* is -0.2 at"),
        ({"field": RandomField("gaussian", 0.7, 2, terms=2)}, "can be negative"),
        ({"terms": [Term("a", 1, Normal(1, 0.5))]}, "a is unbounded, and 4 standard deviations"),
        ({"terms": [Term("a", "x > 5")]}, r"diffusion.term\[a\].shape is zero all over"),
        ({"reaction": -1}, "reaction is negative"),
        ({"mesh": PLATE, "boundary": {"all": Flux(1), "walls": Dirichlet()}}, "boundary.all has no effect"),
        ({"terms": [Term("a", "x < 0.5", Uniform(-0.9, 0)), Term("b", "x > 0.5", Uniform(-0.9, 9))]}, None),
    ],
)
def test_warnings(arguments, message):
    warnings = galerkin(PDEProblem(**{"mesh": BOX, "boundary": WALLS} | arguments)).warnings
    assert not warnings if message is None else re.search(message, "".join(warnings))
