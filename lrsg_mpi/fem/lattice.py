"""The nodes in the middles of edges, faces and cells, which refinement and the second order both need."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import CELL_TYPES, ELEMENTS
from lrsg_mpi.fem.reference_cell import Shape
from lrsg_mpi.fem.topology import first_equal

Block = tuple[str, Array]  # a cell type, and rows of its nodes
SPAN_WIDTHS = (2, 4, 8)  # corners of an edge, a quadrilateral, a hexahedron


def shape_of(name: str) -> Shape:
    return ELEMENTS[CELL_TYPES[name].completed or name].shape


def corners_of(name: str, rows: Array) -> Block:
    """The same cells in first order."""
    if name == "vertex":
        return name, rows
    shape = shape_of(name)
    return shape.names[0], rows[:, : len(shape.corners)]


@dataclass
class Middles:
    """New nodes, numbered from `old` on."""

    old: int
    spans: list[Array]  # the corners around each, in groups of equal width

    @property
    def total(self) -> int:
        return self.old + sum(map(len, self.spans))

    def extended(self, points: Array) -> Array:
        return np.concatenate([points, *(points[span].mean(axis=1) for span in self.spans)])

    def means(self) -> sp.csr_matrix:
        """`extended` as a matrix."""
        blocks = [sp.identity(self.old, format="csr")]
        for span in self.spans:
            starts = np.arange(0, span.size + 1, span.shape[1])
            entries = np.full(span.size, 1 / span.shape[1]), span.ravel(), starts
            blocks.append(sp.csr_matrix(entries, shape=(len(span), self.old)))
        return sp.vstack(blocks, format="csr")


def fill_lattices(
    nodes: int, blocks: Sequence[Block], known: Sequence[Block] = ()
) -> tuple[list[Array], Middles]:
    """Each block with all its lattice points. Those that no row of `blocks` or `known` has yet are new.

    New nodes are numbered by width, and then as they first appear: by block, lattice point and row.
    """
    filled = [rows if name == "vertex" else _widened(name, rows) for name, rows in blocks]
    every = [*((name, rows, rows) for name, rows in known)]
    every += [(name, rows, whole) for (name, rows), whole in zip(blocks, filled, strict=True)]
    middles = Middles(nodes, [])
    for width in SPAN_WIDTHS:
        given: list[tuple[Array, Array]] = []
        wanted: list[tuple[Array, Array]] = []
        for name, rows, whole in every:
            for point in () if name == "vertex" else shape_of(name).new_points:
                span = shape_of(name).spans[point]
                if len(span) == width and point < whole.shape[1]:
                    (given if point < rows.shape[1] else wanted).append((rows[:, span], whole[:, point]))
        if wanted:
            _number(given, wanted, middles)
    return filled, middles


def _widened(name: str, rows: Array) -> Array:
    whole = np.empty((len(rows), len(shape_of(name).spans)), dtype=np.int32)
    whole[:, : rows.shape[1]] = rows
    return whole


def _number(given: list[tuple[Array, Array]], wanted: list[tuple[Array, Array]], middles: Middles) -> None:
    """Each pair is spans and their nodes. Write the nodes of `wanted`."""
    spans = np.concatenate([span for span, _ in (*given, *wanted)])
    first = first_equal(spans)
    start = sum(len(span) for span, _ in given)
    new = first == np.arange(len(spans), dtype=np.int32)
    new[:start] = False
    numbers = np.cumsum(new, dtype=np.int32) + (middles.total - 1)
    if given:
        numbers[:start] = np.concatenate([nodes for _, nodes in given])
    middles.spans.append(spans[new])
    for span, nodes in wanted:
        nodes[:] = numbers[first[start : start + len(span)]]
        start += len(span)


def complete_serendipity(points: Array, name: str, whole: Array, first_new: int) -> None:
    """Move the new nodes of quad8 or hexahedron20 cells to where those cells' own map has them."""
    shape = shape_of(name)
    for point in range(CELL_TYPES[name].size, len(shape.spans)):
        span = shape.spans[point]
        edges = [n for n, edge in enumerate(shape.spans) if len(edge) == 2 and set(edge) <= set(span)]
        rows = whole[whole[:, point] >= first_new]
        corners = points[rows[:, span]].mean(axis=1)
        # Each axis of the face or body adds the mean bulge of its edges.
        axes = len(span).bit_length() - 1
        points[rows[:, point]] = corners + axes * (points[rows[:, edges]].mean(axis=1) - corners)
