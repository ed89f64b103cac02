import numpy as np
import pytest
import scipy.sparse as sp

from lrsg_mpi.fem.graph_partition import partition_graph


@pytest.mark.parametrize("parts", [1, 2, 5])
def test_a_shuffled_grid_gets_even_parts_a_small_cut_and_a_narrow_band(parts):
    side = 40
    line = sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], (side, side))
    shuffle = np.random.default_rng(0).permutation(side**2)
    graph = sp.csr_matrix(sp.kronsum(line, line))[shuffle][:, shuffle]
    order, offsets = partition_graph(graph, parts)
    assert sorted(order) == list(range(side**2))
    np.testing.assert_allclose(np.diff(offsets), side**2 / parts, rtol=0.05)
    ends = np.array(graph[order][:, order].nonzero())
    owners = np.searchsorted(offsets, ends, side="right")
    inside = owners[0] == owners[1]
    assert np.count_nonzero(~inside) / 2 <= 1.5 * side * (parts - 1)
    assert np.abs(ends[0] - ends[1])[inside].max() <= 2 * side


@pytest.mark.parametrize("count", [0, 2, 500])
def test_graphs_without_edges_are_split_evenly(count):
    order, offsets = partition_graph(sp.identity(count, format="csr"), 3)
    assert sorted(order) == list(range(count))
    assert offsets[-1] == count and np.ptp(np.diff(offsets)) <= 1
