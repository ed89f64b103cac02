import errno
import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
from support import run_command

from lrsg_mpi.kernels import kernel_cache
from lrsg_mpi.kernels.jit import kernel
from lrsg_mpi.kernels.lanes import fma, store, zeros
from lrsg_mpi.kernels.lanes import load as load_lanes
from lrsg_mpi.progress import Reporter


def halve(x) -> float:
    return x[0] / 2


def check(x) -> float:
    if x[0] > 1:
        raise ValueError("too large")
    return x[0]


def scale_row(block, row, factor) -> None:
    store(block, row, 0, fma(factor, load_lanes(block, row, 0), zeros(block)))


def load(version="one"):
    """Returns the code, and whether it had to be built."""
    built = []
    code = kernel_cache.cached_code(halve, version, lambda: built.append(1) or version.encode() * 20)
    return code, bool(built)


def failing(code):
    def fail(*_args, **_options):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LRSG_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / "cache"


def test_each_type_is_compiled_once_and_announced_once(cache):
    for expected in (1, 0):
        calls, fresh = [], kernel(halve)
        with Reporter(lambda text, _, calls=calls: calls.append(text)).listening():
            assert (fresh(np.array([3.0])), fresh(np.array([9, 5, 7], dtype=np.int32)[::-2])) == (1.5, 3.5)
        assert len(calls) == expected
    assert len(list(cache.glob("*.kernel"))) == 2


def test_a_kernel_that_raises_is_not_cached_since_it_would_crash(cache):
    with pytest.warns(UserWarning, match="allocates or raises"), pytest.raises(ValueError, match="too large"):
        kernel(check)(np.full(1, 2.0))
    assert not list(cache.glob("*.kernel"))


@pytest.mark.parametrize("broken", ["compiler._unpacker", "jit._link", "jit.processor"])
def test_plain_numba_serves_where_its_internals_have_changed(monkeypatch, broken):
    monkeypatch.setattr(f"lrsg_mpi.kernels.{broken}", None)
    block = np.arange(6.0).reshape(2, 3)
    with pytest.warns(UserWarning, match="cannot be cached"):
        assert kernel(scale_row)(block, np.int32(1), np.float32(2)) == 0
    assert block.tolist() == [[0, 1, 2], [6, 8, 10]]


def test_numbas_debugging_settings_do_not_reach_the_kernels(cache):
    script = (
        "import numba, numpy as np; from test_kernel_cache import kernel, scale_row; block = np.ones((1, 3));"
        "kernel(scale_row)(block, 0, 2.0);"
        "print(block.sum(), numba.config.DISABLE_JIT, int(numba.config.OPT))"
    )
    settings = {"NUMBA_DISABLE_JIT": "1", "NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}
    job = run_command(
        program=["-c", script], env=settings | {"LRSG_CACHE_DIR": str(cache)}, cwd=Path(__file__).parent
    )
    assert (job.stdout, job.stderr) == ("6.0 1 0\n", "") and any(cache.glob("*.kernel"))


def test_versions_keep_apart_without_file_locks(monkeypatch):
    monkeypatch.setattr(kernel_cache.fcntl, "flock", failing(errno.ENOLCK))
    assert [load("one"), load("two"), load("one")] == [
        (b"one" * 20, True),
        (b"two" * 20, True),
        (b"one" * 20, False),
    ]


def test_a_damaged_file_is_rebuilt(cache):
    code, _ = load()
    (path,) = cache.glob("*.kernel")
    path.write_bytes(path.read_bytes()[:-1])
    assert [load(), load()] == [(code, True), (code, False)]


def test_a_full_disk_does_not_stop_a_kernel(cache, monkeypatch):
    monkeypatch.setattr(kernel_cache.Path, "write_bytes", failing(errno.ENOSPC))
    assert load() == (b"one" * 20, True)
    assert not list(cache.glob("*.tmp"))


@pytest.mark.parametrize(("mode", "cached"), [(0o700, True), (0o777, False)])
def test_without_a_writable_folder_a_private_one_serves_or_none(cache, tmp_path, mode, cached):
    cache.write_text("a file where the folder should be")
    folder = tmp_path / f"lrsg-mpi-{os.getuid()}"
    folder.mkdir()
    folder.chmod(mode)
    load()
    assert load()[1] != cached
    assert any(folder.glob("*.kernel")) == cached
