"""`lrsg sample --exact` against closed forms and against solves made without the package."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from result_support import clay_head, clay_walls, penalised, rod, rod_solution, slab

from lrsg_mpi import (
    ConvectionDiffusion,
    Dirichlet,
    InputError,
    Mesh,
    Normal,
    PDEProblem,
    Term,
    Uniform,
    solve,
)
from lrsg_mpi.cli.main import main
from lrsg_mpi.results.scramblings import interleaved_rows, scrambled_moments
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.verification import exact_solves
from lrsg_mpi.verification.exact import sample_exact

SOLVERS = {
    "factorised": {"_DIRECT_ENTRIES": 10**9},
    "shared AMG": {"_DIRECT_ENTRIES": 0},
    "own AMG": {"_DIRECT_ENTRIES": 0, "_LIKE_THE_MEAN": 0},
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=SOLVERS)
def solver(request, monkeypatch):
    for name, value in SOLVERS[request.param].items():
        monkeypatch.setattr(exact_solves, name, value)


def stored(problem):
    """A file whose surrogate is of no use."""
    solve(problem, method="pgd", max_iterations=1, tol=1e-12).save("out.h5", force=True)
    return "out.h5"


@pytest.mark.parametrize("wall", [0, 1e4])
def test_a_body_that_only_poor_conductors_hold(solver, wall):
    exact = sample_exact(stored(clay_walls(40, wall=wall, degree=1)), 5)
    assert_allclose(exact.values["head"] - wall, clay_head(exact.parameters[:, 0]), rtol=0, atol=1e-5)


def test_penalty_rows_hide_nothing(solver):
    problem, row, truth = penalised(5, degree=1)
    exact = sample_exact(stored(problem), parameters=[[-0.9], [0.1], [1]], quantities=[row])
    assert_allclose(exact.values[f"u[{row}]"], truth([-0.9, 0.1, 1]), rtol=1e-8)


def test_an_offset_costs_no_digits_of_the_spread(solver):
    k = np.array([1e-6, 0.01, 1, 1e3])
    exact = sample_exact(stored(slab((20, 20), wall=1e4, degree=1)), parameters={"k": k})
    assert_allclose(exact.values["end"] - 1e4, 1 / k, rtol=1e-6)


def test_wind_and_boundary_data_agree_with_a_fine_surrogate(solver):
    solution = solve(ConvectionDiffusion(level=4, terms=2, degree=7), tol=1e-10)
    solution.save("out.h5")
    exact = sample_exact("out.h5", 3, quantities=[(0.3, 0.98)])
    assert_allclose(
        exact.values["u(0.3, 0.98)"], solution.at((0.3, 0.98)).evaluate(exact.parameters), atol=1e-8
    )


def test_statistics_of_a_wide_range_lie_in_their_intervals():
    exact = sample_exact(stored(slab(degree=1)), 1024)
    mean = np.log(100) / 0.99
    for estimate, truth in ((exact.mean["end"], mean), (exact.std["end"], np.sqrt(100 - mean**2))):
        assert 0.85 * truth < estimate.low < truth < estimate.high < 1.15 * truth
    assert_array_equal(sample_exact("out.h5", 11).parameters, exact.parameters[:11])
    assert not np.allclose(sample_exact("out.h5", 11, seed=1).parameters, exact.parameters[:11])


def test_intervals_cover_as_often_as_they_say():
    variables = [Variable(name, Uniform(0, 1)) for name in "abc"]
    truths, hits = [3 / 8, np.sqrt(7 / 27 - 9 / 64)], []
    for seed in range(150):
        a, b, c = interleaved_rows(variables, 128, seed).T
        moments = scrambled_moments(a * b * (1 + c), np.zeros(128))
        hits.append([found.low < truth < found.high for found, truth in zip(moments, truths, strict=True)])
    assert np.all((np.mean(hits, axis=0) > 0.88) & (np.mean(hits, axis=0) < 0.995))


def test_the_command_writes_true_values_from_an_unconverged_file(capsys):
    stored(rod(degree=1))
    Path("cases.csv").write_text("case;load (N);left;right;shift\n=dry;2,5;0,1;-0,2;-1,5\nwet;1;0;0;\n")
    assert main(["sample", "out.h5", "--exact", "--parameters", "cases.csv", "--point", "0.25,0"]) == 0
    output = capsys.readouterr()
    header, first, second = csv.reader(io.StringIO(output.out))
    assert header == ["left", "right", "load", "u(0.25, 0)", "case", "shift"]
    assert (first[4:], second[4:]) == (["'=dry", "-1,5"], ["wet", ""])
    assert float(first[3]) == pytest.approx(rod_solution(0.25, 0.1, -0.2, 2.5), rel=1e-10)
    assert "load in N. Nothing is converted" in output.err and "no intervals" in output.err

    assert main(["sample", "out.h5", "--exact", "--samples", "64", "-o", "rows.csv", "--json"]) == 0
    middle, rows = (
        json.loads(capsys.readouterr().out)["quantities"]["middle"],
        np.loadtxt("rows.csv", delimiter=",", skiprows=1),
    )
    assert_allclose(rows[:, 3], rod_solution(0.5, *rows.T[:3]), rtol=1e-10)
    assert middle["mean"]["low"] < middle["mean"]["value"] == pytest.approx(rows[:, 3].mean())


def test_rows_with_a_negative_coefficient_are_counted_not_hidden(solver, capsys):
    terms = [Term("k", "x < 0.5", Normal(0, 0.9))]
    stored(
        PDEProblem(Mesh.box([[0, 1]] * 2, 4), terms=terms, source=1, boundary={"all": Dirichlet()}, degree=1)
    )
    assert main(["sample", "out.h5", "--exact", "--samples", "32"]) == 3
    output = capsys.readouterr()
    k, values = np.loadtxt(io.StringIO(output.out), delimiter=",", skiprows=1).T
    assert_array_equal(np.isnan(values), k < -1)
    assert f"could not be solved at {np.sum(k < -1)} of 32 rows" in output.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"samples": 0}, "number of samples"),
        ({"samples": 2, "parameters": [0.5]}, "only one"),
        ({"parameters": [[1, 2]]}, "one number for each"),
        ({"quantities": ["ned"]}, "Choose from"),
        ({"quantities": "end"}, "must be a list"),
        ({"quantities": [(2, 2)]}, "outside the mesh"),
    ],
)
def test_bad_requests_get_a_clear_message(arguments, message):
    with pytest.raises(InputError, match=message):
        sample_exact(stored(slab(degree=1)), **arguments)
