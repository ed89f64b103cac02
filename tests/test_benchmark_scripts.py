"""The scripts in benchmarks/ reach into the package, so they run here at a small size. Nothing is timed."""

import json
from pathlib import Path

from support import run_command

SCRIPTS = Path(__file__).parents[1] / "benchmarks"


def output_of(script, *arguments, processes=None):
    job = run_command(*arguments, program=[SCRIPTS / script], processes=processes)
    assert job.returncode == 0, job.stderr
    return json.loads(job.stdout)


def test_the_paper_script_resumes(tmp_path):
    options = ["diffusion", "frequencies", "--quick", "--most-terms", "5", "-n", "1", "--out", tmp_path]
    first, second = (run_command(*options, program=[SCRIPTS / "paper.py"]) for _ in range(2))
    assert first.returncode == 0 and first.stderr.count("within the tolerance") == 4
    assert "| 1e-5, M = 5 | 25 |" in first.stdout
    assert (second.stdout, second.stderr) == (first.stdout, "")


def test_messages_are_counted_in_each_phase():
    (run,) = output_of("communication.py", "count", "--level", 6, "--processes", 2)
    for phase in ("set-up", "iterations", "finish"):
        assert run[phase]["messages"] > 0 and run[phase]["reductions"] > 0


def test_the_plain_baseline_converges():
    assert output_of("plain_petsc.py", "--level", 4, processes=2)["converged"]


def test_each_kernel_is_held_against_a_limit():
    kernels = output_of("kernel_limits.py", 6)["kernels"]
    assert {kernel["limit"] for kernel in kernels.values()} == {"GEMM rate", "bandwidth"}
