import errno
import mmap
import os
import zlib

import h5py
import numpy as np
import pytest

from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.errors import InputError
from lrsg_mpi.storage import hdf
from lrsg_mpi.storage.row_stream import stream_rows

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("total", "width"), [(0, 2), (1, 3), (5, 0), (101, 3)])
@pytest.mark.parametrize("chunk_bytes", [1, 200, 2**24])
@pytest.mark.parametrize("scattered", [False, True])
def test_rows_arrive_in_order_with_zlibs_checksum(comm, total, width, chunk_bytes, scattered):
    group, random = group_of(comm), np.random.default_rng(0)
    whole, blocks = random.standard_normal((total, width)), {}
    nodes = (random.permutation(total) if scattered else np.arange(total))[group.share(total)]
    crc = stream_rows(group, whole[nodes], nodes, total, chunk_bytes, blocks.__setitem__)
    assert crc == zlib.crc32(whole.tobytes())
    assert sum(map(len, blocks.values())) == (total if group.is_root else 0)
    assert all(np.array_equal(block, whole[start : start + len(block)]) for start, block in blocks.items())


def test_faults_reach_all_processes(comm):
    def refuse(_start, _block):
        raise OSError("no room")

    group = group_of(comm)
    nodes = np.array(group.share(30_000))
    values = np.ones((len(nodes), 4))
    with pytest.raises(OSError, match="no room"):
        stream_rows(group, values, nodes, 30_000, 2**17, refuse)
    with pytest.raises(RuntimeError, match="exactly once"):
        stream_rows(group, values, nodes // 2, 30_000, 2**17, lambda *_: None)


def write(path, group, matrices):
    """Each process holds scattered rows of each matrix."""
    rows = {}
    for name, whole in matrices.items():
        nodes = np.random.default_rng(1).permutation(len(whole))[group.share(len(whole))]
        rows[name] = hdf.Rows(whole[nodes], nodes, len(whole))

    def fill(file):
        file["other"] = np.arange(5000)

    hdf.write_file(path, group, kind="test", version=1, fill=fill, rows=rows, force=True)


@pytest.mark.parametrize("shared", [True, False])
def test_all_processes_write_their_rows_where_they_see_the_file(comm, shared_path, monkeypatch, shared):
    group, random, writes = group_of(comm), np.random.default_rng(0), []
    shapes = {"a/Y": (10_001, 7), "small": (3, 2), "empty": (4, 0), "wide": (700, 95)}
    matrices = {name: random.standard_normal(shape) for name, shape in shapes.items()}
    pwrite = os.pwrite

    def short_write(descriptor, data, at):
        writes.append((at, min(len(data), 3 * mmap.PAGESIZE)))
        return pwrite(descriptor, data[: writes[-1][1]], at)

    monkeypatch.setattr(os, "pwrite", short_write)
    monkeypatch.setattr(hdf, "CHUNK_BYTES", 50_000)
    if not shared and comm.rank == max(comm.size - 1, 1):
        monkeypatch.setattr(os, "access", lambda *_: False)
    write(shared_path / "file" if group.is_root else "elsewhere", group, matrices)
    assert bool(writes) == (shared or group.is_root)
    assert not shared or all(at % mmap.PAGESIZE == 0 for at, size in writes if size > 48)
    with open(shared_path / "file", "rb") as stream, h5py.File(stream) as file:
        assert np.array_equal(file["other"], np.arange(5000))
        for name, whole in matrices.items():
            assert np.array_equal(file[name], whole)
            assert file[name].attrs["crc32"] == zlib.crc32(whole.tobytes())


@pytest.mark.parametrize("call", ["pwrite", "fsync"])
def test_a_full_disk_on_one_process_leaves_the_earlier_file(comm, shared_path, monkeypatch, call):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    group, path = group_of(comm), shared_path / "file"
    write(path, group, {"Y": np.ones((2, 2))})
    earlier = path.read_bytes()
    if comm.rank == comm.size - 1:
        monkeypatch.setattr(os, call, full)
    with pytest.raises(InputError, match=r"Cannot write .*file: No space"):
        write(path, group, {"Y": np.ones((10_000, 8))})
    comm.Barrier()
    assert path.read_bytes() == earlier and list(shared_path.iterdir()) == [path]
