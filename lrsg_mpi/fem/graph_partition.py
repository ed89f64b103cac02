"""Splitting a sparse matrix's rows among processes, in an order that keeps the band narrow."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lrsg_mpi.arrays import Array

# With fewer rows a part, METIS may print complaints on stdout, and the cut does not matter.
_FEWEST_ROWS_FOR_METIS = 16


def partition_graph(graph: sp.csr_matrix, parts: int, *, banded: bool = False) -> tuple[Array, Array]:
    """Part p is `order[offsets[p]:offsets[p + 1]]`, in reverse Cuthill-McKee order.

    The pattern of `graph` must be symmetric. `banded` keeps the given order within each part.
    """
    rows = graph.shape[0]
    order = np.arange(rows) if banded or not rows else reverse_cuthill_mckee(graph, symmetric_mode=True)
    if parts == 1 or rows < _FEWEST_ROWS_FOR_METIS * parts:
        return order.astype(np.int64), np.arange(parts + 1) * rows // parts
    if not banded:
        graph = graph[order][:, order]  # METIS is several times faster on a banded graph
    owners = _metis_owners(graph, parts)
    members = np.argsort(owners, kind="stable")
    offsets = np.searchsorted(owners[members], np.arange(parts + 1))
    if not banded:
        for own in np.split(members, offsets[1:-1]):
            if len(own):
                own[:] = own[reverse_cuthill_mckee(graph[own][:, own], symmetric_mode=True)]
    return order[members].astype(np.int64), offsets


def _metis_owners(graph: sp.csr_matrix, parts: int) -> Array:
    import pymetis

    rows = np.repeat(np.arange(graph.shape[0], dtype=graph.indices.dtype), np.diff(graph.indptr))
    loops = np.flatnonzero(rows == graph.indices)
    starts = graph.indptr - np.searchsorted(loops, graph.indptr)
    if not starts[-1]:
        return np.arange(graph.shape[0]) * parts // graph.shape[0]
    index = pymetis.zero_copy_dtype()
    edges = pymetis.CSRAdjacency(starts.astype(index), np.delete(graph.indices, loops).astype(index))
    return np.asarray(pymetis.part_graph(parts, edges).vertex_part)
