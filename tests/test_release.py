"""What was written for the first release, or by it, keeps working."""

import json
import shutil

import h5py
import meshio
import numpy as np
import pytest
import release_program
from release_problems import DATA, PROBLEMS, TOL
from release_program import check, command
from support import run_command

import lrsg_mpi as lrsg

STORED = DATA / "release-1"
each_problem = pytest.mark.parametrize("name", PROBLEMS)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def same_problem(name):
    """The stored problem. Where it left the degree open, today's default may choose a higher one."""
    return PROBLEMS[name](**({"degree": 3} if name in ("callables", "matrices") else {}))


def assert_stored_answer(solution, name):
    stored = lrsg.load(STORED / f"{name}.h5")
    assert solution.converged and len(solution.z) == len(stored.z)
    assert list(solution.quantities) == list(stored.quantities)
    pairs = [(solution, stored), *zip(solution.quantities.values(), stored.quantities.values(), strict=True)]
    for new, old in pairs:
        # A residual bounds the error only up to the condition number.
        assert np.abs(new.mean() - old.mean()).max() <= 100 * TOL * np.abs(old.mean()).max()
        assert np.abs(new.variance() - old.variance()).max() <= 1000 * TOL * np.max(old.variance())


@pytest.mark.parametrize("part", release_program.PARTS, ids=lambda part: part.__name__)
def test_the_program_runs(part):
    part()


def test_doctor_keeps_its_keys():
    check(json.loads(run_command("doctor", "--json").stdout), release_program.DOCTOR)


@each_problem
def test_a_stored_result_reports_exports_and_verifies(name):
    shutil.copy(STORED / f"{name}.h5", "r.h5")
    with h5py.File("r.h5") as file:
        full = file["solution/Y"][()] @ file["solution/Z"][()].T
    stored = lrsg.load("r.h5")
    np.testing.assert_allclose(stored.mean(), full[:, 0], atol=1e-12)
    np.testing.assert_allclose(stored.variance(), np.sum(full[:, 1:] ** 2, axis=1), atol=1e-12)
    assert stored.as_dict()["title"] in command("report r.h5")
    report = json.loads(command("report r.h5 --json"))
    assert report.keys() >= release_program.SUMMARY.keys()
    assert report["max_variance"] == pytest.approx(stored.variance().max())
    if name not in ("matrices", "own-chaos"):
        command("export r.h5 r.vtu")
        np.testing.assert_allclose(meshio.read("r.vtu").point_data["mean"].ravel(), stored.mean())
    verdict = lrsg.verify("r.h5", samples=1)
    assert verdict.passed and verdict.residual <= TOL


@each_problem
def test_a_fresh_solve_gives_the_stored_answer(name):
    assert_stored_answer(lrsg.solve(same_problem(name), tol=TOL), name)


def copy_checkpoint(name, *, from_another_processor=False):
    shutil.copy(STORED / f"{name}.checkpoint", "run")
    if from_another_processor:
        with h5py.File("run", "r+") as file:
            run = json.loads(file["run"][()]) | {"problem": "0" * 64}
            del file["run"]
            file["run"] = json.dumps(run)


@each_problem
@pytest.mark.parametrize("moved", [False, True])
def test_a_checkpoint_resumes_to_the_stored_answer(name, moved):
    copy_checkpoint(name, from_another_processor=moved)
    said = []
    solution = lrsg.solve(same_problem(name), tol=TOL, checkpoint="run", progress=lambda t, _: said.append(t))
    assert any("Resuming" in line for line in said)
    assert_stored_answer(solution, name)


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("diffusion", {"level": 4}),
        ("diffusion", {"sigma": 0.2}),
        ("convection", {"nu": 1 / 20}),
        ("callables", {"reaction": 2.0, "degree": 3}),
        ("matrices", {"f": np.arange(40.0), "degree": 3}),
    ],
)
def test_a_checkpoint_is_refused_for_another_problem(name, other):
    copy_checkpoint(name)
    with pytest.raises(lrsg.InputError, match="another problem"):
        lrsg.solve(PROBLEMS[name](**other), tol=TOL, checkpoint="run")
