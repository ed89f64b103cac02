"""What every command does with its standard streams."""

import io
import json
import os
import queue
import subprocess
import sys
import threading
from unittest.mock import Mock

import pytest
from cluster_support import ENVIRONMENT
from support import run_command

from lrsg_mpi import progress, read_problem, solve
from lrsg_mpi.cli.main import main

PROBLEM = """
title = "Übung λ"
mesh = { box = [[0, 1], [0, 1]], cells = 4 }
equation.source = 1
boundary.all.dirichlet = 0
diffusion.term = [{ name = "λ", shape = 0.1, range = [-1, 1] }]
quantity = [{ name = "Δu", point = [0.5, 0.5] }]
"""
# A library that prints from Python and from C, as PyAMG does.
NOISY = """
import os, sys
from lrsg_mpi.backends.serial import SerialBackend
from lrsg_mpi.cli.main import program
levels = SerialBackend.levels
def noisy(*arguments, **options):
    print("from Python"), os.write(1, b"from C")
    return levels(*arguments, **options)
SerialBackend.levels = noisy
sys.exit(program())
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("streams")
    (path / "problem.toml").write_text(PROBLEM, encoding="utf-8")
    solve(read_problem(path / "problem.toml"), backend="serial").save(path / "result.h5")
    return path


def run(command, folder, env=None, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    words = [sys.executable, "-m", "lrsg_mpi", *command.split()]
    return subprocess.run(words, cwd=folder, env=ENVIRONMENT | (env or {}), timeout=100, **streams)


@pytest.mark.parametrize(
    ("command", "shown"),
    [
        ("solve problem.toml --backend serial", b"\xdcbung \\u03bb"),
        ("report result.h5", b"\\u0394u"),
        ("sample result.h5 --samples 2", "λ,Δu".encode()),  # a table must read back
    ],
)
def test_output_in_windows_1252(folder, command, shown):
    job = run(command, folder, {"PYTHONIOENCODING": "cp1252"})
    assert job.returncode == 0 and shown in job.stdout, job.stderr


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("--help", 0),
        ("verify result.h5 --samples 0 --json", 0),
        ("sample result.h5 --samples 1000000000", 0),
        ("solve --level 3 --max-rank 1 --backend serial", 3),
        ("report absent.h5", 2),
    ],
)
def test_closed_pipes_leave_the_exit_status_as_it_is(folder, command, status):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as closed:
        assert run(command, folder, stdout=closed, stderr=closed).returncode == status


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_an_error(folder):
    with open("/dev/full", "w") as full:
        job = run("report result.h5 -q", folder, {"PYTHONUNBUFFERED": ""}, stdout=full)
    assert (job.returncode, job.stderr.count(b"\n")) == (2, 1) and b"No space" in job.stderr


def test_what_libraries_print_stays_out_of_the_json():
    job = run_command("--level", 3, "--backend", "serial", "--json", program=["-c", NOISY])
    assert json.loads(job.stdout)["converged"] and "from Python" in job.stderr and "from C" in job.stderr


def test_a_log_hears_of_a_step_that_gives_no_sign_itself(monkeypatch):
    lines, threads = queue.Queue(), threading.active_count()
    monkeypatch.setattr(progress, "_LONGEST_SILENCE", 0.01)
    monkeypatch.setattr(sys, "stderr", Mock(write=lines.put, isatty=lambda: False))
    with progress.showing_progress(True) as show:
        show("reading", None)
        heard = iter(lambda: lines.get(timeout=60), None)
        assert any(line.endswith(" s] reading; still at work\n") for line in heard)
    assert threading.active_count() == threads


@pytest.mark.parametrize(
    ("command", "line"),
    [
        ("verify result.h5", "solving on the halved mesh"),
        ("export result.h5 --flux -o flux.vtu --force", "solved 100% of the deterministic problems"),
        ("plot result.h5 --show history -o history.png --force", "drawing"),
        ("report result.h5", "evaluating the surrogate"),
        ("sample result.h5 -o rows.csv --force", "writing the rows"),
        ("sample result.h5 --exact --samples 8", "solved 100% of the deterministic problems"),
    ],
)
def test_every_command_shows_its_progress_unless_it_is_quiet(folder, monkeypatch, capsys, command, line):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.0)
    assert main(command.split()) == 0
    output = capsys.readouterr()
    assert f" s] {line}\n" in output.err and line not in output.out
    assert main([*command.split(), "-q"]) == 0 and " s] " not in capsys.readouterr().err


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = io.StringIO()  # a real one would block once it is full
    terminal.isatty = lambda: True
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    assert main(["solve", "--level", "3", "--terms", "1", "--degree", "1", "--backend", "serial"]) == 0
    assert "━" in terminal.getvalue() and " s] " not in terminal.getvalue()
