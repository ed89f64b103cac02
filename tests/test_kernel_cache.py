import errno
import os
import tempfile
from pathlib import Path

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from lrsg_mpi.linalg import kernel_cache


def halve(x):
    return x / 2


def started():
    """The kernel as a new process has it."""
    dispatcher = numba.njit(halve)
    kernel_cache.keep_on_disk(dispatcher)
    return dispatcher


def compilations(dispatcher):
    return sum(dispatcher.stats.cache_misses.values())


def failing(code):
    def fail(*_args, **_options):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def test_versions_saved_at_the_same_moment_keep_apart(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_load_index", lambda _: {})  # neither has seen the other's entry
        patch.setattr(kernel_cache.fcntl, "flock", failing(errno.ENOLCK))
        assert (started()(3.0), started()(3j)) == (1.5, 1.5j)
    later = started()
    assert (later(3j), later.compile((numba.float64,))(3.0), compilations(later)) == (1.5j, 1.5, 0)


def test_a_damaged_cache_is_rebuilt(cache):
    started()(1.0)
    for path in cache.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:20])
    assert started()(3.0) == 1.5
    later = started()
    assert (later(3.0), compilations(later)) == (1.5, 0)


def test_a_full_disk_does_not_stop_a_kernel(monkeypatch):
    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", failing(errno.ENOSPC))
    assert started()(3.0) == 1.5


@pytest.mark.parametrize(("mode", "cached"), [(0o700, True), (0o777, False)])
def test_a_read_only_install_and_home_use_a_private_folder_or_none(tmp_path, monkeypatch, mode, cached):
    folder = tmp_path / f"lrsg-mpi-{os.getuid()}"
    folder.mkdir()
    folder.chmod(mode)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    create = tempfile.TemporaryFile

    def only_there(dir):  # numba's test for a writable folder
        return (create if Path(dir).is_relative_to(folder) else failing(errno.EROFS))(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", only_there)
    assert started()(3.0) == 1.5
    assert any(folder.rglob("*.nbc")) == cached
