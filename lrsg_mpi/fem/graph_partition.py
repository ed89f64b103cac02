"""Splits a graph's vertices among processes and numbers each part for a narrow band."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from lrsg_mpi.arrays import Array

# With fewer, METIS may fail and print to standard output, and the cut hardly matters.
_LEAST_VERTICES_PER_PART = 32


def partition_graph(graph: sp.csr_matrix, parts: int) -> tuple[Array, Array]:
    """`order` and `offsets`: part p has the vertices `order[offsets[p] : offsets[p + 1]]`, in that order.

    Only the pattern of `graph` counts, and it need not be symmetric.
    """
    count = graph.shape[0]
    edges = _undirected(graph)
    if parts == 1 or count < _LEAST_VERTICES_PER_PART * parts or not edges.nnz:
        return _banded_order(edges), np.arange(parts + 1) * count // parts
    import pymetis

    adjacency = pymetis.CSRAdjacency(edges.indptr.astype(np.int64), edges.indices.astype(np.int64))
    owners = np.asarray(pymetis.part_graph(parts, adjacency, options=pymetis.Options(seed=1))[1])
    offsets = np.append(0, np.cumsum(np.bincount(owners, minlength=parts)))
    members = np.split(np.argsort(owners, kind="stable"), offsets[1:-1])
    return np.concatenate([own[_banded_order(edges[own][:, own])] for own in members]), offsets


def _undirected(graph: sp.csr_matrix) -> sp.csr_matrix:
    rows = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    edges = sp.csr_matrix((graph.indices != rows, graph.indices, graph.indptr), shape=graph.shape)
    return edges + edges.T  # the sum drops the diagonal's zeros


def _banded_order(edges: sp.csr_matrix) -> Array:
    """Reverse Cuthill-McKee, unless the given order is tighter, as a structured grid's is."""
    given = np.arange(edges.shape[0])
    if not edges.nnz:
        return given
    order = reverse_cuthill_mckee(edges, symmetric_mode=True).astype(np.int64)
    position = np.empty_like(order)
    position[order] = given
    rows = np.repeat(given, np.diff(edges.indptr))
    tighter = np.abs(position[rows] - position[edges.indices]).sum() < np.abs(rows - edges.indices).sum()
    return order if tighter else given
