"""`lrsg solve` as users call it."""

import json
import os
import re
import subprocess
import sys

import h5py
import pytest
from support import run_command

import lrsg_mpi
from lrsg_mpi.cli.main import main

KEYS = {"converged", "residual", "rank", "iterations", "method", "backend", "processes", "n_x", "n_xi",
        "terms", "max_mean", "max_variance", "energy", "seconds", "peak_memory_bytes",
        "quantities"}  # fmt: skip
SMALL = ["solve", "--level", "4", "--backend", "serial"]


def test_json_is_alone_on_stdout_and_said_once_on_two_processes(tmp_path):
    done = run_command("solve", "diffusion", "--level", 6, "--json", "-o", tmp_path / "é b.h5", processes=2)
    summary = json.loads(done.stdout)
    assert done.returncode == 0 and summary.keys() >= KEYS
    assert summary["seconds"].keys() >= {"assembly", "coarse", "preconditioner", "solve", "total"}
    assert [summary[key] for key in ("backend", "processes", "n_x", "n_xi", "terms")] == [
        "petsc",
        2,
        65**2,
        56,
        5,
    ]
    assert summary["energy"] == pytest.approx(0.1876448828, rel=1e-7)
    assert done.stderr.count("assembling") == 1
    assert lrsg_mpi.load(tmp_path / "é b.h5").residual == summary["residual"]


def test_bad_input_is_said_once_on_two_processes():
    for arguments in (["--tol", "abc"], ["--level", "4", "--sigma", "2"]):
        done = run_command("solve", *arguments, processes=2)
        assert (
            done.returncode == 2 and done.stderr.count("lrsg: error") == 1 and "Traceback" not in done.stderr
        )


def test_what_petsc_prints_stays_out_of_the_json():
    done = run_command("diffusion", "--level", 4, "--json", "--petsc-options", "-log_view")
    assert json.loads(done.stdout)["converged"] and "PETSc Performance Summary" in done.stderr


def test_no_arguments_solve_the_default_diffusion_problem():
    done = run_command()
    assert done.returncode == 0
    assert (
        "diffusion, level 7, c = 4, sigma = 0.05, M = 5, p = 3" in done.stdout and "converged" in done.stdout
    )


def test_help_and_version_import_nothing_heavy():
    script = (
        "import sys; from lrsg_mpi.cli.main import main; main(['--help']); main(['solve', '--help']);"
        "main(['--version']); sys.exit(len({'numba', 'petsc4py', 'mpi4py', 'numpy'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0 and "--max-rank" in done.stdout and lrsg_mpi.__version__ in done.stdout


def test_every_public_name_exists():
    assert all(getattr(lrsg_mpi, name) for name in lrsg_mpi.__all__)


def test_an_unconverged_result_is_written_marked_and_exits_3(tmp_path, capsys):
    assert main([*SMALL, "--max-rank", "2", "-o", str(tmp_path / "out.h5")]) == 3
    assert "max-rank" in capsys.readouterr().err
    with h5py.File(tmp_path / "out.h5") as file:
        assert not file.attrs["converged"] and file.attrs["residual"] > 1e-5


def test_an_existing_file_is_replaced_only_with_force(tmp_path, capsys):
    path = tmp_path / "out.h5"
    path.write_text("mine")
    assert main([*SMALL, "-o", str(path)]) == 2
    error = capsys.readouterr().err
    assert path.read_text() == "mine" and "--force" in error and "assembling" not in error
    assert main([*SMALL, "-o", str(path), "--force"]) == 0
    assert lrsg_mpi.load(path).converged and [entry.name for entry in tmp_path.iterdir()] == ["out.h5"]


def test_a_fraction_is_a_number_and_a_warning_reaches_stderr(capsys):
    assert (
        main([*SMALL, "convection-diffusion", "--nu", "1/200", "--sigma", "0.36", "--terms", "4", "--json"])
        == 0
    )
    out, err = capsys.readouterr()
    assert "nu = 1/200" in json.loads(out)["title"] and re.search(
        "warning: The .*coefficient can be negative", err
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--tol 0", "tol"), ("--tol nan", "finite"), ("--tol 1", "below 1"), ("--sigma inf", "finite"),
        ("--sigma -1", "sigma"), ("--level 0", "level"), ("--level 2.5", "level"), ("--level 99", "level"),
        ("--level 16", "memory"), ("--terms 400 --degree 9", "chaos basis"), ("--terms 0", "terms"),
        ("--degree -1", "degree"), ("--corr-length 0", "corr-length"), ("--method cg", "multilevel"),
        ("--max-rank 0", "max-rank"), ("--nu 1/20", "convection-diffusion"),
        ("convection-diffusion --nu 1/0", "1/0"),
        ("difusion", "Did you mean diffusion"), ("absent.toml", "absent.toml"), ("--levle 3", "--levle"),
        ("-o /no/such/folder/out.h5", "/no/such/folder"), ("--checkpoint same.h5 -o same.h5", "checkpoint"),
        ("--petsc-options -log_view", "needs PETSc"), ("--level 4 --sigma 2", "not positive definite"),
    ],
)  # fmt: skip
def test_bad_input_gets_one_message(arguments, cause, capsys):
    assert main(["solve", "--backend", "serial", "--quiet", *arguments.split()]) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and cause in err


def test_a_reader_that_leaves_early_does_not_change_the_exit_status():
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "lrsg_mpi", "solve", "--level", "3", "--backend", "serial", "--quiet"]
    with os.fdopen(writing, "w") as closed_pipe:
        job = subprocess.run(command, stdout=closed_pipe, stderr=subprocess.PIPE, text=True, timeout=120)
    assert (job.returncode, job.stderr) == (0, "")
