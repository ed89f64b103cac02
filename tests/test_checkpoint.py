import errno
import fcntl
import os
import shutil
import signal
import threading
from pathlib import Path

import h5py
import numpy as np
import pytest
from cluster_support import distance

from lrsg_mpi import ConvectionDiffusion, Diffusion, InputError, Interrupted, load, solve
from lrsg_mpi.cli.main import main
from lrsg_mpi.options import METHODS
from lrsg_mpi.solvers import driver
from lrsg_mpi.storage.checkpoint import Checkpoint
from lrsg_mpi.storage.signals import STOP_SIGNALS, catching_signals

PROBLEM = Diffusion(level=4, terms=3, degree=2)
COMMAND = ["solve", "diffusion", "--level", "4", "--terms", "3", "--degree", "2"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a [run].checkpoint"


def stop(path, at, problem=PROBLEM, number=signal.SIGTERM, **options):
    """Solve until a signal arrives together with the progress line `at`."""

    def progress(text, _fraction):
        if text.startswith(at):
            signal.raise_signal(number)

    with pytest.raises(Interrupted, match=number.name):
        solve(problem, checkpoint=path, progress=progress, **options)
    with h5py.File(path) as file:
        return file["history"][()]


def forbid_coarse_stage(monkeypatch):
    monkeypatch.setattr(driver, "coarse_basis", lambda *_: pytest.fail("the coarse stage ran again"))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("problem", [PROBLEM, ConvectionDiffusion(level=4, terms=3, degree=2)])
def test_every_method_resumes(path, monkeypatch, method, problem):
    whole = solve(problem, method=method)
    saved = stop(path, "iteration 1", problem, method=method)
    forbid_coarse_stage(monkeypatch)
    resumed = solve(problem, method=method, checkpoint=path)
    assert resumed.converged and distance(resumed, whole) < 1e-4
    assert [step.iteration for step in resumed.history[: len(saved)]] == saved[:, 0].tolist()
    assert resumed.iterations <= whole.iterations + 2


@pytest.mark.parametrize("number", STOP_SIGNALS)
def test_a_signal_during_assembly_waits_for_the_coarse_stage(path, monkeypatch, number):
    handlers = [signal.getsignal(number) for number in STOP_SIGNALS]
    assert stop(path, "assembling", number=number)[:, 0].tolist() == [0]
    assert handlers == [signal.getsignal(number) for number in STOP_SIGNALS]
    with h5py.File(path) as file:
        assert "Y" not in file
    forbid_coarse_stage(monkeypatch)
    assert solve(PROBLEM, checkpoint=path).converged


def test_a_second_interrupt_does_not_wait():
    with catching_signals() as caught:
        signal.raise_signal(signal.SIGINT)
        assert caught.number == signal.SIGINT
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_a_thread_can_keep_a_checkpoint(path):
    thread = threading.Thread(target=lambda: solve(PROBLEM, checkpoint=path, backend="serial"))
    thread.start()
    thread.join()
    assert path.exists()


@pytest.mark.parametrize(("interval", "between"), [(0, True), (None, False)])
def test_saves_come_first_last_and_at_intervals(path, monkeypatch, interval, between):
    saves, save = [], Checkpoint.save

    def counting(self, factors):
        saves.append(self.bench.monitor.iterations)
        save(self, factors)

    monkeypatch.setattr(Checkpoint, "save", counting)
    last = solve(PROBLEM, checkpoint=path, checkpoint_interval=interval).iterations
    assert saves == ([*range(last + 1), last] if between else [0, last])


@pytest.mark.parametrize("method", METHODS)
def test_a_finished_solve_is_not_redone(path, method):
    first = solve(PROBLEM, checkpoint=path, method=method)
    again = solve(PROBLEM, checkpoint=path, method=method)
    assert again.converged and again.iterations == first.iterations


def test_limits_and_the_tolerance_may_change(path):
    assert not solve(PROBLEM, checkpoint=path, max_iterations=1).converged
    loose = solve(PROBLEM, checkpoint=path)
    tight = solve(PROBLEM, checkpoint=path, tol=1e-8)
    assert loose.converged and tight.residual <= 1e-8 and tight.iterations > loose.iterations


def flip_a_bit(name):
    def damage(path):
        with h5py.File(path) as file:
            offset = file[name].id.get_offset()
        data = bytearray(path.read_bytes())
        data[offset + 9] ^= 1
        path.write_bytes(data)

    return damage


def set_attribute(**attributes):
    def damage(path):
        with h5py.File(path, "r+") as file:
            file.attrs.update(attributes)

    return damage


@pytest.mark.parametrize(
    ("damage", "arguments", "message"),
    [
        (None, ["--sigma", "0.06"], "another problem"),
        (None, ["--level", "3"], "another problem"),
        (None, ["--method", "full"], "method multilevel"),
        (None, ["--coarse-level", "3"], "coarse-level unset"),
        (None, ["--max-rank", "2"], "above max-rank 2"),
        (None, ["--checkpoint-interval", "-1"], "zero or positive"),
        *((flip_a_bit(name), [], f"/{name} does not have the checksum") for name in ("Y", "Z", "history")),
        (set_attribute(format_version=3), [], "format version 3"),
        (set_attribute(y_is_zero=1), [], "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), [], "truncated"),
        (lambda path: path.write_text("my notes"), [], "not an HDF5 file"),
        (lambda path: solve(PROBLEM).save(path, force=True), [], "is a result file"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_left_alone(path, capsys, damage, arguments, message):
    stop(path, "iteration 1")
    if damage:
        damage(path)
    before = path.read_bytes()
    assert main([*COMMAND, "--checkpoint", str(path), *arguments]) == 2
    assert message in capsys.readouterr().err
    assert path.read_bytes() == before


def test_an_unwritable_place_is_refused_before_the_coarse_stage(tmp_path, monkeypatch):
    forbid_coarse_stage(monkeypatch)
    with pytest.raises(InputError, match="does not exist"):
        solve(PROBLEM, checkpoint=tmp_path / "missing" / "run")


def test_only_its_own_temporaries_are_removed(path):
    stale, other = (path.with_name(f".{name}.0123abcd.tmp") for name in (path.name, "a r.checkpoint"))
    stale.touch()
    other.touch()
    solve(PROBLEM, checkpoint=path)
    assert set(path.parent.iterdir()) == {path, other}


def test_version_1_stays_readable(path, monkeypatch):
    whole = solve(PROBLEM)
    shutil.copy(Path(__file__).with_name("data") / "version-1.checkpoint", path)
    forbid_coarse_stage(monkeypatch)
    resumed = solve(PROBLEM, checkpoint=path, max_iterations=2)
    assert resumed.iterations == 2 and resumed.residual < 1e-3, "the saved iterate, and no new one"
    assert distance(solve(PROBLEM, checkpoint=path), whole) < 1e-4


def test_no_file_lock_is_needed(path, tmp_path, monkeypatch):
    """HDF5 takes its locks in C, out of a patch's reach; a lock held elsewhere makes them fail instead."""
    result = tmp_path / "result.h5"
    stop(path, "iteration 1")
    touch, held = Path.touch, [os.open(path, os.O_RDONLY)]
    fcntl.flock(held[0], fcntl.LOCK_EX)

    def touch_and_lock(self, **options):
        touch(self, **options)
        held.append(os.open(self, os.O_RDONLY))
        fcntl.flock(held[-1], fcntl.LOCK_EX)

    monkeypatch.setattr(Path, "touch", touch_and_lock)
    try:
        solution = solve(PROBLEM, checkpoint=path)
        solution.save(result)
        assert np.array_equal(load(result).y, solution.y)
        with pytest.raises(OSError) as refusal:
            h5py.File(result, locking=True)
        assert refusal.value.errno == errno.EAGAIN
    finally:
        for descriptor in held:
            os.close(descriptor)
