"""Processes that share neither an environment nor a disk, on one machine. slurm/test-hosts has real hosts."""

import json
import os
import pty
import shutil
import socket
import subprocess
import sys
from types import SimpleNamespace

import meshio
import numpy as np
import pytest
from cluster_support import ENVIRONMENT, ROOT
from support import run_command

from lrsg_mpi import Diffusion, InputError, solve
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.selection import select_backend
from lrsg_mpi.cli.main import main
from lrsg_mpi.options import Options

SMALL = ["solve", "--level", "3", "--terms", "2", "--json"]
SHELL = {"SLURM_JOB_ID": "7", "SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}
SHELL |= {"SLURM_PTY_PORT": "4000", "PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.7.0"}
PLATE = """
mesh = { file = "plate.msh", refine = 1 }
equation.source = 1
boundary.walls.dirichlet = 0
quantity = [{ name = "total", weight = 1 }]
"""
PROBLEM_FILES = {
    "system.toml": """
system = { K = ["K.npy"], f = "f.npy", mesh = "square.vtu", free = "free.npy" }
quantity = [{ name = "sum", vector = "f.npy" }, { name = "inside", point = [0.2, 0.1] }]
""",
    "lognormal.toml": PLATE
    + 'diffusion.field = { kind = "lognormal", covariance = "gaussian", sigma = 0.2, length = 9, terms = 2 }',
    "plate.toml": PLATE + 'diffusion.term = [{ name = "a", shape = 0.1, range = [-1, 1] }]',
}
# Starting a job takes longer than these commands. The guard bars absolute paths to rank 0's folder.
IN_ONE_JOB = """
import os, sys
from lrsg_mpi.cli.main import main
def guard(event, arguments):
    assert not (event == "open" and "/first/" in str(arguments[0])), arguments
if os.getcwd().endswith("second"):
    sys.addaudithook(guard)
sys.exit(any(main(command.split()) for command in sys.argv[1:]))
"""


def run_unlike(*processes, program=("-m", "lrsg_mpi")):
    """Each process is a list of arguments for `env`, then a list of those for the program."""
    words = []
    for settings, arguments in processes:
        words += [":", "-n", 1, "env", *settings, sys.executable, *program, *arguments]
    command = ["mpirun", *map(str, words[1:])]
    limited = [ROOT / "scripts" / "time_limit.py", 100]
    return run_command(*command, program=limited)


def test_rank_0s_settings_and_arguments_hold(tmp_path):
    (tmp_path / "options").write_text("-pc_type jacobi")
    elsewhere = ["PETSC_OPTIONS=-options_file /absent", "PETSC_OPTIONS_YAML=lrsg_ksp_type: absent"]
    job = run_unlike(
        ([f"PETSC_OPTIONS=-options_file {tmp_path}/options"], SMALL),
        ([*elsewhere, "LRSG_INDEPENDENT=1"], ["solve", "--level", "4"]),
    )
    summary = json.loads(job.stdout)
    assert (job.returncode, summary["processes"], summary["n_x"]) == (0, 2, 81)
    assert "column by column" in " ".join(summary["notes"]) and job.stderr.count("different arguments") == 1


def twice(command):
    return [f"{command} --checkpoint checkpoint --stop-file stop -o plate.h5 --force"] * 2


@pytest.mark.parametrize(
    "commands",
    [
        [
            "solve system.toml -o system.h5",
            "verify system.h5 --samples 1",
            *twice("solve plate.toml"),
            "verify plate.h5 --samples 1",
            "report plate.h5",
            "sample plate.h5 --samples 2 -o samples.csv",
            "export plate.h5 plate.vtu",
        ],
        pytest.param(
            [*twice("solve lognormal.toml --adapt-mesh --accuracy 0.1"), "verify plate.h5 --samples 1"],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["every command", "a lognormal field on an adapted mesh"],
)
def test_only_rank_0_needs_the_files(tmp_path, commands):
    first, second = tmp_path / "first", tmp_path / "second"
    first.mkdir(), second.mkdir()
    shutil.copy(ROOT / "tests" / "meshes" / "plate-41.msh", first / "plate.msh")
    np.save(first / "K.npy", np.diag([1.0, 2, 3]))
    np.save(first / "f.npy", np.ones(3))
    np.save(first / "free.npy", np.array([0, 1, 3]))
    corners = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    meshio.write_points_cells(first / "square.vtu", corners, [("triangle", [[0, 1, 2], [0, 2, 3]])])
    for name, text in PROBLEM_FILES.items():
        (first / name).write_text(text)
        (second / name).write_text("stale")
    job = run_unlike(*((["-C", host], commands) for host in (first, second)), program=["-c", IN_ONE_JOB])
    assert job.returncode == 0 and "Resuming" in job.stderr, job.stderr
    assert {path.name for path in second.iterdir()} == PROBLEM_FILES.keys()


@pytest.mark.parametrize("package", ["petsc4py", "mpi4py", pytest.param("numpy", marks=pytest.mark.slow)])
def test_a_package_that_only_others_lack_is_reported_once(tmp_path, package):
    (tmp_path / f"{package}.py").write_text(f"raise ImportError('{package} is broken here')")
    broken = [f"PYTHONPATH={tmp_path}:{ROOT}"]
    job = run_unlike(([], SMALL), (broken, SMALL), (broken, SMALL))
    (message,) = [line for line in job.stderr.splitlines() if line.startswith("lrsg: ")]
    assert job.returncode == 2 and f"on {socket.gethostname()}" in message
    assert f"{package} is broken here" in message and "mpirun -x" in message


def test_an_interactive_shell_of_slurm_does_not_join_its_step(tmp_path):
    lrsg = f"'{sys.executable}' -m lrsg_mpi"
    typed = f"export SLURM_TASK_PID=$$; {lrsg} --level 2 -o a.h5 >a && {lrsg} report a.h5 >b 2>&1; exit\n"
    keyboard, terminal = pty.openpty()
    os.write(keyboard, typed.encode())
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    shell = ["setsid", "--ctty", "--wait", "bash", "--norc"]
    job = subprocess.run(shell, env=ENVIRONMENT | SHELL, cwd=tmp_path, timeout=100, **streams)
    os.close(keyboard), os.close(terminal)
    assert job.returncode == 0 and "converged" in (tmp_path / "b").read_text()


@pytest.mark.parametrize("manager", [{}, {"PMI_RANK": "0", "PMI_SIZE": "2", "PMI_JOBID": "7.1"}])
def test_a_step_that_inherits_the_shells_variables_is_still_guarded(manager):
    job = run_command(
        *SMALL, env=SHELL | manager | {"SLURM_STEP_ID": "1", "SLURM_TASK_PID": str(os.getpid())}
    )
    assert (job.returncode, job.stdout, job.stderr.count("\n")) == (2, "", 1) and "--mpi=pmix" in job.stderr


def test_a_batch_script_that_inherits_them_runs_alone(tmp_path):
    script = tmp_path / "slurm_script"
    script.write_text(f"export SLURM_TASK_PID=$$; '{sys.executable}' -m lrsg_mpi {' '.join(SMALL)}; exit")
    job = subprocess.run(["bash", script], env=ENVIRONMENT | SHELL, capture_output=True, timeout=100)
    assert json.loads(job.stdout)["processes"] == 1


def test_a_stop_file_is_obeyed_and_removed(tmp_path, capsys):
    stop = tmp_path / "stop"
    command = [*SMALL, "--backend", "serial", "--checkpoint", f"{tmp_path}/saved", "--stop-file", str(stop)]
    stop.write_text("my notes")
    assert main(command) == 2 and stop.read_text() == "my notes"
    stop.write_text("")
    assert main(command) == 4 and not stop.exists()
    assert main(command) == 0 and "Resuming" in capsys.readouterr().err


def test_a_complex_petsc_leaves_one_process_working(monkeypatch):
    monkeypatch.setattr("petsc4py.lib.ImportPETSc", lambda: SimpleNamespace(ScalarType=np.complex128))
    with_communicator = Group()
    with_communicator.comm = object()
    assert select_backend(with_communicator, Options()).name == "serial"
    with pytest.raises(InputError, match="complex128"):
        solve(Diffusion(level=2), backend="petsc")
