"""Faults that need whole jobs. Those that one job can survive are in mpi/."""

import json
import random
import signal
import time

import numpy as np
import pytest
from cluster_support import ROOT, distance, kill, started, wait_for
from support import run_command

from lrsg_mpi import ConvectionDiffusion, Diffusion, load, read_problem, solve, verify
from lrsg_mpi.cli.main import main
from lrsg_mpi.solvers.monitor import Monitor

SMALL = ["solve", "diffusion", "--level", "5"]


@pytest.mark.parametrize(
    ("fault", "processes", "ranks", "status", "message"),
    [
        ("exception", 3, "1,2", 1, "injected fault"),
        ("disk", 2, "0", 2, "Cannot write"),
        pytest.param("memory", 2, "1", 2, "out of memory", marks=pytest.mark.slow),
        pytest.param("coarse", 2, "0", 1, "injected fault", marks=pytest.mark.slow),
    ],
)
def test_one_failure_ends_all_with_one_message(tmp_path, fault, processes, ranks, status, message):
    result = tmp_path / "earlier.h5"
    result.write_bytes(b"an earlier result")
    with started(*SMALL, "-o", result, "--force", processes=processes, fault=fault, ranks=ranks) as job:
        _, errors = job.communicate(timeout=120)
    assert (job.returncode, errors.count("lrsg: ")) == (status, 1), errors
    assert message in errors
    assert result.read_bytes() == b"an earlier result" and list(tmp_path.iterdir()) == [result]


def test_a_failing_progress_function_ends_a_verification(tmp_path):
    solve(Diffusion(level=3, terms=1)).save(tmp_path / "small.h5")
    script = (
        "import lrsg_mpi; from mpi4py import MPI; "
        "lrsg_mpi.verify('small.h5', comm=MPI.COMM_WORLD, progress=lambda t, _: 'solved' in t and 1 / 0)"
    )
    job = run_command(processes=2, cwd=tmp_path, program=["-c", script], timeout=60)
    assert job.returncode == 1 and job.stderr.count("ZeroDivisionError") == 1


def test_running_out_of_memory_is_no_internal_error(monkeypatch, capsys):
    monkeypatch.setattr(Monitor, "step", lambda *_: np.empty(2**58))
    assert main([*SMALL, "--backend", "serial", "--quiet"]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "out of memory" in message


def test_a_step_of_srun_without_a_process_manager_is_refused():
    job = run_command(*SMALL, env={"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0", "SLURM_STEP_ID": "0"})
    assert (job.returncode, job.stdout) == (2, "")
    assert "SLURM_STEP_NUM_TASKS=2" in job.stderr and "--mpi=" in job.stderr


def test_a_signal_to_the_launcher_stops_the_job_with_a_checkpoint(tmp_path):
    path = tmp_path / "checkpoint"
    with started(*SMALL, "--checkpoint", path, processes=2, fault="slow") as job:
        wait_for(path, job)
        job.send_signal(signal.SIGUSR1)
        _, errors = job.communicate(timeout=120)
    assert (job.returncode, errors.count("Stopped by SIGUSR1")) == (4, 1), errors
    assert distance(solve(Diffusion(level=5), checkpoint=path), solve(Diffusion(level=5))) < 1e-4


def test_a_kill_while_saving_leaves_the_previous_checkpoint(tmp_path):
    path, lines = tmp_path / "checkpoint", []
    command = (*SMALL, "--checkpoint", path, "--checkpoint-interval", "0")
    with started(*command, processes=1, fault="killed-saving") as job:
        job.communicate(timeout=120)
    assert job.returncode != 0 and len(list(tmp_path.iterdir())) == 2
    assert solve(Diffusion(level=5), checkpoint=path, progress=lambda text, _: lines.append(text)).converged
    assert any("Resuming" in line and "at iteration 1," in line for line in lines)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_kills_at_20_random_moments(tmp_path):
    problem, moments = Diffusion(level=7, sigma=0.2), random.Random(6)
    whole = solve(problem)
    path, result = tmp_path / "checkpoint", tmp_path / "result.h5"
    command = ["solve", "--sigma", "0.2", "--checkpoint", path, "--checkpoint-interval", "0", "-o", result]
    with started(*command, processes=2) as job:
        wait_for(path, job)
        first_save = time.monotonic()
        wait_for(result, job)
        span = time.monotonic() - first_save
    unfinished = 0
    for _ in range(20):
        path.unlink()
        result.unlink(missing_ok=True)
        with started(*command, processes=2) as job:
            wait_for(path, job)
            time.sleep(moments.uniform(0, span))
            kill(job)
        unfinished += not result.exists()
        assert not result.exists() or distance(load(result), whole) < 1e-4
        resumed = solve(problem, checkpoint=path)
        assert resumed.converged and distance(resumed, whole) < 1e-4
    assert unfinished >= 5, "too few kills fell inside the run"


@pytest.mark.slow
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", ["diffusion", "convection-diffusion", "heat.toml"])
def test_64_processes_agree_with_one(tmp_path, name):
    """The first also starts with a cold kernel cache."""
    if name.endswith(".toml"):
        problem, arguments = read_problem(ROOT / "examples" / name), [ROOT / "examples" / name]
    else:
        problem = (Diffusion if name == "diffusion" else ConvectionDiffusion)(level=8)
        arguments = [name, "--level", 8]
    cold = {"LRSG_CACHE_DIR": str(tmp_path / "cache")} if name == "diffusion" else {}
    result = tmp_path / "result.h5"
    job = run_command("solve", *arguments, "-o", result, "--json", processes=64, timeout=1700, env=cold)
    assert job.returncode == 0, job.stderr
    alone, shared = solve(problem), load(result)
    print(
        f"{name}: iterations {alone.iterations}, {shared.iterations}; distance {distance(shared, alone):.1e}"
    )
    assert json.loads(job.stdout)["processes"] == 64
    assert verify(result, samples=0).passed, "the residual, recomputed on one process"
    assert distance(shared, alone) <= problem.options.tol
    assert shared.iterations <= 1.5 * alone.iterations
