"""The set-up scripts, with stand-ins for pip and mpirun, and the collector of a sweep."""

import csv
import json
import os
import runpy
import shutil
import subprocess
import sys

import pytest
from cluster_support import ROOT

from lrsg_mpi import Diffusion, solve

# An interpreter without PETSc, whose `-m venv` copies itself and which logs `-m pip` and the program.
PYTHON = """#!/bin/bash
case "$1 $2" in
    "-m venv") mkdir -p "${!#}/bin" && cp "$0" "${!#}/bin/python" ;;
    "-m compileall") ;;
    -m*) echo "$2 ${!#}" >>"$CALLS"; echo "output of $2" ;;
    *) [[ $2 != *petsc4py* ]] ;;
esac
"""


@pytest.fixture
def checkout(tmp_path):
    root = tmp_path / "a checkout"
    shutil.copytree(ROOT / "scripts", root / "scripts")
    shutil.copy(ROOT / "pyproject.toml", root)
    (root / "python").write_text(PYTHON)
    (root / "python").chmod(0o755)
    return root


def script(root, *command, **variables):
    environment = {"PATH": os.defpath, "CALLS": root / "calls", "LRSG_PYTHON": root / "python"}
    environment |= {"LRSG_PETSC": "none"} | variables
    command = [root / "scripts" / command[0], *command[1:]]
    return subprocess.run(
        command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60
    )


def calls(root):
    return (root / "calls").read_text().splitlines()


def test_without_petsc_run_says_so_and_keeps_stdout_clean(checkout):
    job = script(checkout, "run", "-n", "4", "solve", "a b.toml")
    assert (job.returncode, job.stdout) == (0, "output of lrsg_mpi\n")
    assert "embedded backend" in job.stderr and calls(checkout) == ["pip .", "lrsg_mpi a b.toml"]


def test_pip_runs_again_only_for_new_requirements(checkout):
    for extras in ([], [], ["test"], ["test"], []):
        script(checkout, "setup", *extras)
    with (checkout / "pyproject.toml").open("a") as project:
        project.write("# changed\n")
    script(checkout, "setup")
    assert calls(checkout) == ["pip .", "pip .[test]", "pip ."]


def with_launcher(root, body):
    script(root, "setup")
    (root / ".venv/lrsg/route").write_text("system\n")
    (root / ".venv/bin/mpirun").write_text(f"#!/bin/bash\n{body}\n")
    (root / ".venv/bin/mpirun").chmod(0o755)


def test_run_oversubscribes(checkout):
    with_launcher(checkout, 'echo "$OMPI_MCA_rmaps_base_oversubscribe $*"; exit 3')
    job = script(checkout, "run", "-n", "9999", "doctor", LRSG_PETSC="auto", SLURM_JOB_ID="1")
    assert (job.returncode, job.stdout) == (3, "1 -n 9999 python -m lrsg_mpi doctor\n")


def test_run_turns_a_stop_signal_into_one_that_mpirun_forwards(checkout):
    with_launcher(
        checkout, 'trap "exit 4" USR1; sleep 0.2; kill -TERM $PPID; for _ in {1..50}; do sleep 0.1; done'
    )
    assert script(checkout, "run", "solve", "--checkpoint", "file", LRSG_PETSC="auto").returncode == 4


@pytest.mark.parametrize(
    ("arguments", "route", "message"),
    [
        (["-n", "0"], "none", "-n takes"),
        (["-n"], "none", "-n takes"),
        ([], "conda", "LRSG_PETSC must be"),
        ([], "existing", "LRSG_PETSC=existing failed"),
    ],
)
def test_bad_settings_get_one_message(checkout, arguments, route, message):
    job = script(checkout, "run", *arguments, LRSG_PETSC=route)
    assert (job.returncode, job.stdout, len(job.stderr.splitlines())) == (2, "", 1)
    assert message in job.stderr


def test_a_complex_petsc_is_passed_over(checkout):
    (checkout / "petsc4py").mkdir()
    (checkout / "petsc4py/__init__.py").write_text("__version__ = '3.22.0'")
    (checkout / "petsc4py/lib.py").write_text("class ImportPETSc: ScalarType = complex")
    job = script(checkout, "setup", LRSG_PETSC="existing", LRSG_PYTHON=sys.executable, PYTHONPATH=checkout)
    assert job.returncode == 2 and "computes in complex128" in job.stderr


@pytest.mark.parametrize(("command", "status"), [("exit 3", 3), ("kill -9 $$", 137), ("exec sleep 60", 124)])
def test_the_time_limit_needs_no_timeout_command(command, status):
    assert runpy.run_path(ROOT / "scripts" / "time_limit.py")["main"](0.5, ["sh", "-c", command]) == status


@pytest.mark.parametrize(
    ("solver", "requeued"),
    [('rm "${!#}"; exit 137', True), ('rm "${!#}"; exit 4', True), ("exit 2", False), ("exit 0", False)],
)
def test_requeueing_needs_neither_a_signal_nor_the_launchers_status(tmp_path, solver, requeued):
    """The launcher ignores SIGUSR1. Its last argument is the stop file."""
    warning = 'trap "" USR1; kill -USR1 $PPID; until [[ -e ${!#} ]]; do sleep 0.05; done'
    (tmp_path / "launcher").write_text(f"sleep 0.2; {warning}; {solver}")
    site = "launcher=(bash launcher); load_environment() { :; }; scontrol() { touch requeued; }"
    (tmp_path / "site.sh").write_text(site)
    environment = {"LRSG_SLURM": ROOT / "slurm", "LRSG_SITE": tmp_path / "site.sh", "PATH": os.defpath}
    environment |= {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "2"}
    command = ["bash", ROOT / "slurm" / "requeue.sbatch", "checkpoint", "diffusion"]
    subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, timeout=60)
    assert (tmp_path / "requeued").exists() == requeued and not list(tmp_path.glob("checkpoint*"))


def test_a_foreign_folder_is_not_overwritten(checkout):
    (checkout / ".venv/lib").mkdir(parents=True)
    assert script(checkout, "setup").returncode == 2
    assert (checkout / ".venv/lib").exists()


def test_a_sweep_is_collected_with_its_gaps(tmp_path, monkeypatch, capsys):
    solution = solve(Diffusion(level=3), backend="serial")
    (tmp_path / "cases").write_text('diffusion --level 3\n\n=HYPERLINK("a,b")\nedited\n')
    for number, case in ((1, "diffusion --level 3"), (4, "original")):
        (tmp_path / f"case-{number}.txt").write_text(f"{case}\n")
        (tmp_path / f"case-{number}.json").write_text(json.dumps(solution.as_dict()))
    monkeypatch.setattr(sys, "argv", ["collect.py", str(tmp_path / "cases"), str(tmp_path)])
    assert runpy.run_path(ROOT / "slurm" / "collect.py")["main"]() == 3
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    states = [(row["case"], row["state"]) for row in rows]
    assert states == [("1", "converged"), ("3", "missing"), ("4", "of another case")]
    assert float(rows[0]["residual"]) == solution.residual
    assert rows[1]["arguments"] == '\'=HYPERLINK("a,b")'
