import zlib

import numpy as np
import pytest

from lrsg_mpi.backends.selection import group_of
from lrsg_mpi.storage.row_stream import stream_rows

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(("total", "width"), [(0, 2), (1, 3), (5, 0), (101, 3)])
@pytest.mark.parametrize("chunk_bytes", [1, 200, 2**24])
@pytest.mark.parametrize("scattered", [False, True])
def test_rows_arrive_in_order_with_zlibs_checksum(comm, total, width, chunk_bytes, scattered):
    group, random = group_of(comm), np.random.default_rng(0)
    whole, blocks = random.standard_normal((total, width)), {}
    nodes = (random.permutation(total) if scattered else np.arange(total))[group.share(total)]
    crc = stream_rows(group, whole[nodes], nodes, total, chunk_bytes, blocks.__setitem__, group.together)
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
        stream_rows(group, values, nodes, 30_000, 2**17, refuse, group.together)
    with pytest.raises(RuntimeError, match="exactly once"):
        stream_rows(group, values, nodes // 2, 30_000, 2**17, lambda *_: None, group.together)
