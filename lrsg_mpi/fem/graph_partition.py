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
    owners = owners_of(graph, parts, banded=banded) if parts > 1 else np.zeros(graph.shape[0], dtype=int)
    order = np.argsort(owners, kind="stable")
    offsets = np.searchsorted(owners[order], np.arange(parts + 1))
    if not banded:
        for own in np.split(order, offsets[1:-1]):
            own[:] = own[banded_order(graph if parts == 1 else graph[own][:, own])]
    return order.astype(np.int64), offsets


def banded_order(graph: sp.csr_matrix) -> Array:
    """The reverse Cuthill-McKee order of a symmetric pattern."""
    return reverse_cuthill_mckee(graph, symmetric_mode=True) if graph.shape[0] else np.arange(0)


def owners_of(
    graph: sp.csr_matrix, parts: int, weights: Array | None = None, *, banded: bool = False
) -> Array:
    """The part of each row of a symmetric pattern, so that the rows' whole `weights` are shared evenly.

    `banded` says that neighbours have close numbers.
    """
    rows = graph.shape[0]
    order = np.arange(rows) if banded else banded_order(graph)
    owners = np.empty(rows, dtype=np.int32)
    if rows < _FEWEST_ROWS_FOR_METIS * parts:
        owners[order] = np.arange(rows) * parts // max(rows, 1)
    else:
        graph = graph if banded else graph[order][:, order]  # METIS is several times faster on a banded graph
        owners[order] = _metis_owners(graph, parts, None if weights is None else weights[order])
    return owners


def _metis_owners(graph: sp.csr_matrix, parts: int, weights: Array | None) -> Array:
    import pymetis

    rows = np.repeat(np.arange(graph.shape[0], dtype=graph.indices.dtype), np.diff(graph.indptr))
    loops = np.flatnonzero(rows == graph.indices)
    starts = graph.indptr - np.searchsorted(loops, graph.indptr)
    if not starts[-1]:
        return np.arange(graph.shape[0]) * parts // graph.shape[0]
    index = pymetis.zero_copy_dtype()
    edges = pymetis.CSRAdjacency(starts.astype(index), np.delete(graph.indices, loops).astype(index))
    sizes = None if weights is None else weights.astype(index)
    return np.asarray(pymetis.part_graph(parts, edges, vweights=sizes).vertex_part)
