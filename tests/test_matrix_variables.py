"""Matrices from another finite element code, with variables, a mesh and quantities."""

import json
import re
import runpy

import meshio
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
import skfem
from elastic_support import (
    VARIABLES,
    assert_moments,
    beam,
    moments,
    response,
    with_entries,
    with_identity_rows,
)
from pde_support import EXAMPLES
from skfem.models.elasticity import lame_parameters, linear_elasticity

from lrsg_mpi import (
    Derived,
    DotProduct,
    InputError,
    Integral,
    MatrixProblem,
    Minimum,
    Normal,
    PointValue,
    RowValue,
    Uniform,
    load,
    read_problem,
    sample_exact,
    solve,
)
from lrsg_mpi.backends.group import Group
from lrsg_mpi.cli.main import main
from lrsg_mpi.problems.fingerprints import fingerprints_match
from lrsg_mpi.results.parameters import germs
from lrsg_mpi.verification.registry import rebuild

BODY = beam(8, 2)
K = with_identity_rows(BODY.K, BODY.wall)
LOADS = [with_entries(vector, BODY.wall) for vector in (BODY.weight, BODY.push)]
SIZE = K.shape[0]
FILE = """
[variables]
young = { distribution = "lognormal", mean = 3e10, std = 6e9 }
load = { distribution = "normal", mean = 2e4, std = 3e3 }

[system]
K = ["K.npz"]
K-factors = ["young"]
f = ["weight.npy", "push.npy"]
f-factors = [1, "load"]
mesh = "beam.vtu"
components = 3

[[quantity]]
name = "tip"
row = 17
[[quantity]]
name = "work"
vector = "q.mtx"
[[quantity]]
name = "sag"
point = [500006, 4000000.5, 0.5]
component = 2
unit = "m"
[[quantity]]
name = "lowest"
minimum = "all"
component = "z"
[[quantity]]
name = "scaled"
expression = "sag * young"
"""


def problem(**changes):
    arguments = {"K": [K], "f": LOADS, "K_factors": ["young"], "f_factors": [1, "load"]}
    return MatrixProblem(**arguments | {"variables": VARIABLES, "mesh": BODY.mesh, "components": 2} | changes)


def realisation(given, values):
    """By a direct solve of the discretisation, in the user's rows."""
    parts = given.discretise(Group())
    xi = germs(parts.variables, np.array([values], dtype=float))
    entries = parts.values.at() @ [factor(xi)[0] for factor in parts.factors]
    matrix = sp.csr_matrix((entries, parts.indices, parts.indptr)).toarray()
    u = np.zeros(parts.n_x)
    u[parts.nodes] = np.append(np.linalg.solve(matrix, parts.loads.at(xi[0])), parts.dirichlet.at(xi[0]))
    return parts, u


def test_a_problem_file_gets_everything(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    body = beam(12, 2, 2)
    sp.save_npz("K.npz", with_identity_rows(body.K, body.wall))
    np.save("weight.npy", with_entries(body.weight, body.wall))
    np.save("push.npy", body.push)
    scipy.io.mmwrite("q.mtx", body.push[:, None])
    meshio.write_points_cells("beam.vtu", body.points, {"tetra": body.cells})
    (tmp_path / "beam.toml").write_text(FILE)
    assert main(["solve", "beam.toml", "--accuracy", "1e-3", "-o", "out.h5", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert not summary["warnings"] and read_problem("beam.toml").title == "beam.toml"
    for name in ("K.npz", "beam.vtu", "q.mtx"):
        (tmp_path / name).unlink()

    solution, (mean, std) = load("out.h5"), moments(body)
    assert_moments(solution, (mean, std))
    corner, found = 3 * np.argmax(body.points.sum(axis=1)) + 2, solution.quantities
    for name, row in (("tip", 17), ("sag", corner), ("lowest", mean.argmin())):
        assert [found[name].mean(), found[name].std()] == pytest.approx([mean[row], std[row]], rel=1e-3)
    assert found["work"].mean() == pytest.approx(body.push @ mean, rel=1e-3)
    assert found["scaled"].sobol_total() == pytest.approx([0, 1], abs=0.01)
    point = body.points[corner // 3]
    assert solution.at(point, component="z").mean() == pytest.approx(mean[corner], rel=1e-3)
    assert np.array_equal(solution.points()[corner], point)
    with pytest.raises(InputError, match="3 components at a point"):
        solution.at(point)

    exact = sample_exact("out.h5", parameters=[[2e10, 1e4]])
    truth = response(2e10 * body.K, body.weight + 1e4 * body.push, body.wall)
    assert [exact.values[name][0] for name in ("sag", "lowest")] == pytest.approx(
        [truth[corner], truth.min()]
    )
    assert main(["verify", "out.h5"]) == 0
    assert main(["sample", "out.h5", "--samples", "4", "--point", "500003,4000000,0:z"]) == 0
    assert "u2(500003, 4000000, 0)" in capsys.readouterr().out
    assert main(["export", "out.h5", "out.vtu"]) == 0
    assert np.allclose(meshio.read("out.vtu").point_data["mean"], solution.mean().reshape(-1, 3), 1e-12, 0)


def test_a_random_poissons_ratio_takes_two_matrices():
    grid = skfem.MeshTri(*(np.ascontiguousarray(x.T) for x in (BODY.points - BODY.points[0], BODY.cells)))
    basis = skfem.Basis(grid, skfem.ElementVector(grid.elem()))
    *parts, whole = (
        linear_elasticity(*lame).assemble(basis) for lame in ((1, 0), (0, 1), lame_parameters(2e10, 0.35))
    )
    given = problem(
        K=[with_identity_rows(part, BODY.wall) for part in parts],
        K_factors=["E * nu / ((1 + nu) * (1 - 2 * nu))", "E / (2 * (1 + nu))"],
        f_factors=[1, 1e4],
        variables={"E": VARIABLES["young"], "nu": Uniform(0.15, 0.4)},
    )
    expected = response(whole, BODY.weight + 1e4 * BODY.push, BODY.wall)
    np.testing.assert_allclose(realisation(given, [2e10, 0.35])[1], expected, atol=1e-8 * abs(expected).max())


def test_cooks_membrane_has_its_published_displacement():
    solution = solve(runpy.run_path(str(EXAMPLES / "cooks_membrane.py"))["membrane"](16), accuracy=1e-3)
    tip = solution.quantities["tip"]
    assert solution.converged and not solution.as_dict()["warnings"]
    assert tip.evaluate([1, 1, 1]) == pytest.approx(23.97, rel=1.5e-3)
    assert tip.evaluate([1.1, 1.1, 0.9]) == pytest.approx(23.97 * 0.9 / 1.1, rel=2e-3)


@pytest.mark.parametrize("backend", ["serial", "petsc"])
def test_rigid_body_modes_let_the_block_cycle_solve_a_slender_beam(backend):
    body = beam(36, 3, 3)
    rollers = np.append(body.wall[::3], [1, 2, 5])  # some nodes are fixed in some directions only
    loads = [with_entries(vector, rollers) for vector in (body.weight, body.push)]
    given = problem(K=[with_identity_rows(body.K, rollers)], f=loads, mesh=body.mesh, components=3)
    solution = solve(given, accuracy=1e-3, backend=backend)
    assert_moments(solution, moments(body, rollers))
    assert not any("precondition" in note for note in solution.as_dict()["notes"])


SHIFT = 1e-3 * np.cos(np.arange(len(BODY.wall)))
AT_WALL = with_entries(np.zeros(SIZE), BODY.wall, SHIFT)
INNER = BODY.K - BODY.outer
PENALISED, PENALTY_LOAD = skfem.penalize(BODY.K, 0 * AT_WALL, AT_WALL, D=BODY.wall)
WALLS = {
    "identity rows under the factor": ([K], ["young"], [*LOADS, AT_WALL], [1, "load", "young"], 1),
    "identity rows on their own": (
        [with_identity_rows(BODY.K, BODY.wall, 0), sp.diags(1.0 * (AT_WALL != 0))],
        ["young", 1],
        [*LOADS, AT_WALL],
        [1, "load", "load / 5e3"],
        2,
    ),
    "identity rows in two terms, with a random value": (
        [with_identity_rows(part, BODY.wall) for part in (INNER, BODY.outer)],
        ["young", "2e6 * load"],
        [*LOADS, AT_WALL, AT_WALL],
        [1, "load", "young * load / 5e3", "400 * load**2"],
        2,
    ),
    "a penalty on its own": (
        [BODY.K, sp.diags(1e30 * (AT_WALL != 0))],
        ["young", 1],
        [BODY.weight + 1e30 * AT_WALL, BODY.push],
        [1, "load"],
        1,
    ),
    "scikit-fem's penalty": (
        [PENALISED],
        ["young"],
        [BODY.weight, BODY.push, PENALTY_LOAD],
        [1, "load", "young"],
        1,
    ),
    "a penalty at zero": ([PENALISED], ["young"], [BODY.weight, BODY.push], [1, "load"], 0),
    "a negative definite system": ([-K], ["young"], [*LOADS, AT_WALL], [-1, "-load", "-young"], 1),
}


@pytest.mark.parametrize("style", WALLS)
def test_dirichlet_rows_as_codes_leave_them(style):
    spatial, of_matrices, f, of_loads, shift = WALLS[style]
    given = problem(K=spatial, K_factors=of_matrices, f=f, f_factors=of_loads)
    expected = response(2e10 * BODY.K, BODY.weight + 1e4 * BODY.push, BODY.wall, shift * SHIFT)
    parts, found = realisation(given, [2e10, 1e4])
    np.testing.assert_allclose(found, expected, atol=1e-8 * abs(expected).max())
    assert parts.symmetric and sorted(parts.fixed_nodes) == sorted(BODY.wall) and not parts.warnings
    assert parts.dirichlet.columns.any() == bool(shift)


@pytest.mark.parametrize("as_mask", [False, True])
def test_condensed_rows_come_back_as_zeros(as_mask):
    mask = ~np.isin(np.arange(SIZE), BODY.wall)
    free = np.flatnonzero(mask) if as_mask else np.random.default_rng(0).permutation(np.flatnonzero(mask))
    quantities = [DotProduct("short", BODY.push[free]), DotProduct("long", BODY.push)]
    loads = [vector[free] for vector in LOADS]
    given = problem(K=[BODY.K[free][:, free]], f=loads, free=mask if as_mask else free, quantities=quantities)
    expected = response(2e10 * BODY.K, BODY.weight + 1e4 * BODY.push, BODY.wall)
    for again in (given, rebuild(given.record(Group()))):
        parts, found = realisation(again, [2e10, 1e4])
        np.testing.assert_allclose(found, expected, atol=1e-9 * abs(expected).max())
        for output in parts.outputs.values():
            assert np.array_equal(output.weights.columns[:, 0], BODY.push[parts.nodes])


def test_an_unknown_in_other_units_is_no_penalty():
    scales = sp.diags(with_entries(np.ones(SIZE), [20], 1e9))
    parts, found = realisation(problem(K=[scales @ K @ scales], f=[scales @ f for f in LOADS]), [2e10, 0])
    assert 20 not in parts.fixed_nodes
    np.testing.assert_allclose(scales @ found, response(2e10 * BODY.K, BODY.weight, BODY.wall), atol=1e-11)


def test_the_fingerprint_sees_the_equation_and_not_its_labels():
    def matches(**changes):
        return fingerprints_match(*(problem(**own).fingerprint(Group()) for own in ({}, changes)))

    nudge = sp.csr_matrix(([1e-6], ([20], [20])), K.shape)
    assert matches(K=[K * (1 + 2e-16)], title="other", quantities=[RowValue("a", 1)])
    assert not (
        matches(K=[K + nudge]) or matches(K=[2 * K], f=[2 * f for f in LOADS]) or matches(f=LOADS[::-1])
    )
    assert not (matches(K_factors=["2 * young"]) or matches(variables=VARIABLES | {"load": Uniform(1, 2)}))


DOUBTFUL = [
    ({"f": [LOADS[0] + AT_WALL, LOADS[1]]}, "Row 1 .* divided by that factor"),
    ({"variables": VARIABLES | {"young": Normal(3e10, 9e9)}}, "may be singular"),
    ({"K": [K[np.r_[:SIZE:2, 1:SIZE:2]][:, np.r_[:SIZE:2, 1:SIZE:2]]]}, "order of the rows"),
]


@pytest.mark.parametrize(("changes", "message"), DOUBTFUL, ids=[message for _, message in DOUBTFUL])
def test_doubtful_input_is_warned_of(changes, message):
    assert re.search(message, " ".join(problem(**changes).discretise(Group()).warnings))


REFUSED = [
    ({"K_factors": ["young", 1]}, "one factor for each"),
    ({"K": [K, K], "K_factors": None}, "K-factors is missing"),
    ({"K_factors": ["yong"]}, r"K-factors\[0\].*yong"),
    ({"K_factors": ["young * x"]}, r"K-factors\[0\]"),
    ({"K_factors": ["1 / (young + load)"]}, "does not separate"),
    ({"K_factors": [None]}, "finite number"),
    ({"K_factors": ["1 / 0"]}, r"K-factors\[0\]"),
    ({"K_factors": [0]}, "singular|zero"),
    ({"f_factors": [1]}, "f has 2 columns, but f-factors has 1"),
    ({"f": [LOADS[0], LOADS[1][1:]]}, r"f\[1\] is 53 x 1"),
    ({"G": [np.eye(2)], "g": np.eye(2)}, "either those or these"),
    ({"components": None}, "Set components to 2"),
    ({"components": 4, "mesh": None}, "no multiple of 4"),
    ({"mesh": BODY.points.T}, "a row of coordinates"),
    ({"mesh": "absent.vtu"}, "mesh: .*absent.vtu"),
    ({"mesh": BODY.points[1:]}, "condensed"),
    ({"free": np.zeros(SIZE)}, "different numbers"),
    ({"K": [with_identity_rows(BODY.K, [0, 1])]}, "resists 1 of its rigid-body motions"),
    ({"K": [BODY.K]}, "singular"),
    ({"K": [PENALISED], "f": [PENALTY_LOAD, BODY.push]}, "give that load the same factor"),
    ({"quantities": [RowValue("a", SIZE)]}, r"quantity\[a\]: row must be .* 0 to 53"),
    ({"quantities": [PointValue("a", BODY.points[0])]}, "component is missing"),
    ({"quantities": [PointValue("a", BODY.points[0], component="z")]}, "from 0 to 1"),
    ({"quantities": [PointValue("a", (0, 0), component=0)]}, "outside the mesh"),
    ({"quantities": [PointValue("a", (0, 0), component=0)], "mesh": None}, "needs a mesh"),
    ({"quantities": [Minimum("a", "wal", component=0)]}, "no part 'wal'"),
    ({"quantities": [DotProduct("a", np.ones((SIZE, 2)))]}, "has 2 columns"),
    ({"quantities": [Integral("a")]}, "RowValue"),
    ({"quantities": [Derived("a", "2 * b")]}, r"quantity\[a\].expression"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        problem(**changes).discretise(Group())
