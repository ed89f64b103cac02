"""report and sample, and what all commands do with bad files and outputs."""

import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from result_support import chaos_of, linear_solution, mesh_record, solution_of

from lrsg_mpi import Status, Uniform
from lrsg_mpi.cli.main import main

WRITERS = {
    "out.vtu": ["export", "in.h5", "out.vtu"],
    "out.png": ["plot", "in.h5", "-o", "out.png", "--show", "field-sobol"],
    "out.csv": ["sample", "in.h5", "-o", "out.csv"],
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    linear_solution().save("in.h5")


def table(text):
    header, *rows = csv.reader(io.StringIO(text))
    return header, np.array(rows, dtype=float)


def test_report_gives_estimates_at_a_new_point(capsys):
    arguments = [
        "report",
        "in.h5",
        "--point",
        "2,0",
        "--exceed",
        "7",
        "--exceed",
        "-1e3",
        "--quantile",
        "0.5",
    ]
    assert main([*arguments, "--below", "7", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    quantity = report["quantities"]["u(2, 0)"]  # 1 + 2 a + b
    assert_allclose([quantity["mean"], quantity["std"] ** 2, *quantity["sobol_total"]], [5, 5 / 3, 0.8, 0.2])
    [rare, certain], [median] = quantity["exceedance"], quantity["quantiles"]
    assert abs(rare["value"] - 1 / 16) < 4 * rare["error"] < 0.004
    assert quantity["below"][0]["value"] == pytest.approx(1 - rare["value"])
    assert (certain["limit"], certain["value"]) == (-1000, 1)
    assert abs(median["value"] - 5) < 4 * median["error"] < 0.03
    assert [(v["name"], v["sobol_total"]) for v in report["influence"]] == [
        ("a", pytest.approx(10 / 16)),
        ("b", pytest.approx(6 / 16)),
    ]

    assert main(arguments) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert f"P(u(2, 0) > 7) {rare['value']:.6g}" in text
    assert "a 62.50% 62.50% b 37.50%" in text
    assert "converged: true residual 1.00e-12" in text


def test_report_keeps_control_characters_from_the_terminal(capsys):
    linear_solution(names=("\x1b[2Ja", "b"), title="\x1b]0;x").save("in.h5", force=True)
    assert main(["report", "in.h5"]) == 0
    assert "\x1b" not in capsys.readouterr().out


def test_samples_are_seeded_and_read_back_as_parameters(capsys):
    assert main(["sample", "in.h5", "--samples", "50", "--seed", "4", "-o", "rows.csv"]) == 0
    header, rows = table(Path("rows.csv").read_text())
    assert header == ["a", "b", "origin"]
    assert_allclose(rows[:, :2], linear_solution().sample_parameters(50, seed=4), rtol=0)
    assert_allclose(rows[:, 2], 1 + rows[:, 1], atol=1e-14)

    assert main(["sample", "in.h5", "--parameters", "rows.csv", "--point", "1,1", "--node", "4"]) == 0
    output = capsys.readouterr()
    header, again = table(output.out)
    a, b = rows.T[:2]
    assert header == ["a", "b", "u(1, 1)", "u[4]"]
    assert_allclose(again.T, [a, b, 2 + a + b, 1 + 2 * a + b])
    assert "name no variable: origin" in output.err


def test_sample_warns_of_values_out_of_range(capsys):
    Path("rows.csv").write_text("a,b\n2,0\n2,50\n")
    assert main(["sample", "in.h5", "--parameters", "rows.csv"]) == 0
    assert "b lies outside its range [-1, 1] in 1 of 2 rows, first with 50" in capsys.readouterr().err


def test_sample_warns_of_a_row_of_totals(capsys):
    for last, warned in (("Total,2.5,0.75", True), ("C,2.5,0.7", False)):
        Path("rows.csv").write_text(f"case,a,b\nA,1,0.5\nB,1.5,0.25\n{last}\n")
        assert main(["sample", "in.h5", "--parameters", "rows.csv"]) == 0
        assert ("sum of the others" in capsys.readouterr().err) == warned


def test_without_quantities_the_most_uncertain_node_serves(capsys):
    chaos = chaos_of({"=a": Uniform()}, 1)
    solution_of([[0.0], [1], [3], [2]], [[0], [1]], chaos, record=mesh_record("quad")).save(
        "in.h5", force=True
    )
    assert main(["sample", "in.h5"]) == 0
    header, rows = table(capsys.readouterr().out)
    assert header == ["'=a", "u(1, 1)"]
    assert_allclose(rows[:, 1], 3 * np.sqrt(3) * rows[:, 0])


@pytest.mark.parametrize("name", WRITERS)
def test_only_force_replaces_an_output(name, capsys):
    Path(name).write_text("mine")
    assert main(WRITERS[name]) == 2
    assert "--force" in capsys.readouterr().err
    assert Path(name).read_text() == "mine"
    assert main([*WRITERS[name], "--force"]) == 0
    assert Path(name).stat().st_size > 1000


@pytest.mark.parametrize("command", [["report", "in.h5"], *WRITERS.values()], ids=lambda c: c[0])
def test_an_unconverged_file_is_flagged(command, capsys):
    linear_solution(status=Status.MAX_RANK, reason="Raise max-rank.").save("in.h5", force=True)
    assert main(command) == 3
    assert "in.h5 is NOT CONVERGED. Raise max-rank." in capsys.readouterr().err


@pytest.mark.parametrize(
    "command", [["report", "in.h5"], ["verify", "in.h5"], *WRITERS.values()], ids=lambda c: c[0]
)
def test_a_truncated_file_gets_one_message(command, capsys):
    Path("in.h5").write_bytes(Path("in.h5").read_bytes()[:5000])
    assert main(command) == 2
    output = capsys.readouterr()
    assert (output.out, len(output.err.splitlines())) == ("", 1)
    assert "in.h5 is truncated" in output.err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sample in.h5 -o in.h5 --force", "is an input"),
        ("sample in.h5 --quantity orign", "Choose from origin"),
        ("sample in.h5 --samples 0 -o out.csv", "number of samples"),
        ("sample in.h5 --samples 5 --parameters rows.csv", "only one"),
        ("sample in.h5 --parameters rows.xlsx", "Save its sheet as CSV"),
        ("report in.h5 --point -0.5,0.5", "outside the mesh"),
        ("report in.h5 --exceed nan", "finite"),
        ("export in.h5 out.vtu --samples 5000", "from 0 to 1000"),
        ("plot in.h5 -o out.bmp", ".png, .pdf or .svg"),
        ("plot in.h5 -o out.png --slice z=0", "Only a 3D mesh"),
    ],
)
def test_bad_requests_write_nothing(command, message, capsys):
    before = Path("in.h5").read_bytes()
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


def test_reading_needs_neither_mpi_nor_petsc_nor_numba():
    script = (
        "import sys; sys.modules.update(mpi4py=None, petsc4py=None, numba=None)\n"
        "from lrsg_mpi.cli.main import main\n"
        f"print([main(c) for c in {[['report', 'in.h5', '--point', '1,1'], *WRITERS.values()]}])"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=100)
    assert run.stdout.splitlines()[-1:] == ["[0, 0, 0, 0]"], run.stderr


def test_a_hundred_modes_do_not_crowd_out_the_other_variables(tmp_path, capsys):
    chaos = chaos_of(dict.fromkeys([*(f"xi{k}" for k in range(1, 101)), "load"], Uniform()), 1)
    z = np.where(chaos.indices[:, -1] > 0, 0.5, 1.0)[:, None]
    solution_of([[1.0]], z, chaos, variance_captured=0.9).save(tmp_path / "out.h5")
    assert main(["report", str(tmp_path / "out.h5")]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()[-5:]]
    assert lines[0] == ["the", "field", "(100", "modes)", "99.75%", "99.75%"]
    assert lines[-1] == ["load", "0.25%", "0.25%"]
