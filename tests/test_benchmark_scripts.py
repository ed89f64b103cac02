"""The scripts in benchmarks/ reach into the package, so they run here at a small size. Nothing is timed."""

import json
import runpy
from pathlib import Path

import meshio
import numpy as np
from support import run_command

from lrsg_mpi import read_problem
from lrsg_mpi.backends.group import Group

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


def test_the_unstructured_meshes_are_what_meshio_reads_too(tmp_path):
    script = runpy.run_path(str(SCRIPTS / "cases.py"))
    for dim, cell_type in ((2, "triangle"), (3, "tetra")):
        path = script["write_on_mesh"](tmp_path, script["Simplices"](dim, order=1), 200)
        record, theirs = read_problem(path).record(Group()), meshio.gmsh.read(path.with_suffix(".msh"))
        assert 180 < len(record.points) < 220 and np.array_equal(record.points, theirs.points[:, :dim])
        assert np.array_equal(record.cells[cell_type], theirs.cells_dict[cell_type])


def test_messages_are_counted_in_each_phase():
    (run,) = output_of("communication.py", "count", "--level", 6, "--processes", 2)
    for phase in ("set-up", "iterations", "finish"):
        assert run[phase]["messages"] > 0 and run[phase]["reductions"] > 0


def test_the_plain_baseline_converges():
    assert output_of("plain_petsc.py", "--level", 4, processes=2)["converged"]


def test_each_kernel_is_held_against_a_limit():
    kernels = output_of("kernel_limits.py", 6)["kernels"]
    assert {kernel["limit"] for kernel in kernels.values()} == {"GEMM rate", "bandwidth"}
