"""How estimated errors reach summaries, files, quantiles and probabilities."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from result_support import linear_solution, slab

from lrsg_mpi import load, solve
from lrsg_mpi.cli.main import main
from lrsg_mpi.output.summary_text import format_summary, interval_cells, right_digits
from lrsg_mpi.results.error_model import Errors

STORED = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.259898, 3e-4, "0.260"),
        (293.15432, 0.02, "293.2"),
        (123456.7, 300, "123000"),
        (1.23456e-7, 2e-10, "1.23e-07"),
        (-4.6517, 1.2, "-5"),
        (1e-12, 1e-6, "0"),
        (0.259898123, 1e-12, "0.259898"),
        (0.259898123, None, "0.259898"),
        (None, 0.1, "not finite"),
    ],
)
def test_only_right_digits_are_printed(value, error, text):
    assert right_digits(value, error) == text


def test_an_interval_is_rounded_outwards():
    assert interval_cells(293.15432, 0.0004, 293.15358, 293.15511) == ("293.1543", "293.1535 to 293.1552")
    assert interval_cells(0.0, 5e-6, 0.0, 3.84e-5) == ("0", "0 to 3.9e-05")


@pytest.mark.parametrize(
    ("errors", "words"),
    [
        (
            Errors(1e-5, 7e-4, total=7.1e-4),
            "0.071% of the standard deviation, most from the chaos basis; the mesh",
        ),
        (
            Errors(2e-3, 1e-4, 0.05, total=2e-3),
            "the iteration and the rank; more modes of the field would add 5%",
        ),
        (Errors(1e-5, 1e-4, None, 3e-3, 3.1e-3), "most from the mesh unknowns"),
        (Errors(), "not estimated"),
    ],
)
def test_the_summary_names_the_largest_error(errors, words):
    summary = linear_solution(errors=errors, options={"tol": None, "method": "multilevel"}).as_dict()
    text = " ".join(format_summary(summary).split())
    assert words in text and "tolerance" not in text


def test_errors_come_back_from_the_file_and_hold_at_any_point(tmp_path):
    solution = solve(slab(low=0.1), accuracy=1e-3)
    solution.save(tmp_path / "out.h5")
    loaded, end = load(tmp_path / "out.h5"), solution.quantities["end"]
    assert loaded.as_dict() == solution.as_dict()
    assert (loaded.accuracy, loaded.as_dict()["tol"], loaded.errors["mesh"]) == (1e-3, None, None)
    assert loaded.quantities["end"].quantile(0.99) == end.quantile(0.99)
    mean = np.log(10) / 0.9
    for x in (0.3, 1):
        point = loaded.at((x, 0.2))
        assert 1 / 3 < point.std_error / abs(point.std() - x * np.sqrt(10 - mean**2)) < 10
    assert main(["plot", str(tmp_path / "out.h5"), "-o", str(tmp_path / "a.svg"), "--show", "history"]) == 0
    assert main(["verify", str(tmp_path / "out.h5"), "--samples", "1"]) == 0


def test_a_file_of_format_1_says_that_it_has_no_estimates(capsys, tmp_path):
    path = str(STORED / "result-v1.h5")
    assert main(["report", path, "--exceed", "1.8"]) == 0
    text = capsys.readouterr().out
    assert "not estimated" in text and "the errors leave out the surrogate's own" in text
    load(path).save(tmp_path / "again.h5")
    solution = load(tmp_path / "again.h5")
    assert solution.as_dict() == load(path).as_dict()
    assert {*solution.errors.values(), solution.accuracy} == {None}
    assert (solution.at(3).mean_error, solution.quantities["middle"].std_error) == (None, None)


@pytest.mark.parametrize("low", [0.01, 0.2])
@pytest.mark.parametrize("degree", [1, 3, 8, 25])
def test_intervals_cover_the_tails_of_one_over_k(low, degree):
    end = solve(slab(low=low, degree=degree), tol=1e-10).quantities["end"]
    tails = np.array([0.9, 0.5, 0.1, 0.03, 0.003])
    limits = 1 / (low + (1 - low) * tails)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        pairs = (end.exceedance(limits), tails), (end.quantile(1 - tails), limits)
    for estimate, truth in pairs:
        slack = estimate.error / 2  # of twenty 95% intervals, one may miss by chance
        assert np.all((estimate.low - slack < truth) & (truth < estimate.high + slack))
        if (low, degree) == (0.2, 25):
            assert np.all(estimate.high - estimate.low < 0.25 * truth)


def test_a_poor_tail_is_named_and_the_advice_mends_it(tmp_path, capsys):
    path, truth = str(tmp_path / "out.h5"), (1 / 25 - 0.01) / 0.99
    solve(slab(degree=3)).save(path)
    with pytest.warns(RuntimeWarning, match=r"too poor for P\(end > 25\).*sample --exact"):
        poor = load(path).quantities["end"].exceedance(25)
    assert poor.value == 0 and poor.high > truth
    assert main(["report", path, "--exceed", "25", "--quantile", "0.99", "--json"]) == 0
    output = capsys.readouterr()
    end = json.loads(output.out)["quantities"]["end"]
    assert end["exceedance"][0]["surrogate_too_poor"] and end["quantiles"][0]["surrogate_too_poor"]

    accuracy = float(output.err.split("--accuracy ")[1].split()[0])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        good = solve(slab(), accuracy=accuracy).quantities["end"].exceedance(25)
    assert 0.8 * truth < good.low < truth < good.high < 1.2 * truth
