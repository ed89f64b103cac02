"""Checks of each cell's shape."""

from collections.abc import Mapping

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.geometry import chunks, map_gradients
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.fem.topology import first_equal, numbered_blocks

_FLAT = 1e-10  # the sine of the smallest angle that a cell may have
_PINCHED = 1e-4  # a Jacobian at a node, relative to the centre's, that is taken for 0, as at a crack's tip


def check_cells(points: Array, cells: Mapping[str, Array], warnings: list[str]) -> Array:
    """Refuse degenerate cells, and return which cells are mirror images of their reference cell."""
    mirrored, bent = [], []
    for name, block, first in numbered_blocks(cells):
        element = ELEMENTS[name]
        # A curved cell must be sound where it is integrated; a straight one is so if its corners are.
        needed = element.quadrature(3)[0] if element.order == 2 else element.nodes
        places = np.vstack([element.centre, *[needed] * (not element.is_affine)])
        every = np.vstack([places, element.nodes]) if element.order == 2 else places
        reference = element.shape_functions(every)[1]
        for chunk in chunks(len(block), len(every)):
            determinants, _, sines = map_gradients(points, block[chunk], reference)
            bad = np.abs(sines[:, 0]) <= _FLAT
            if not element.is_affine:
                # A straight angle at a corner does no harm; a fold or a repeated node does.
                bad |= (sines[:, : len(places)] * np.sign(sines[:, :1]) < -_FLAT).any(axis=1)
                bad |= (np.diff(np.sort(block[chunk], axis=1), axis=1) == 0).any(axis=1)
            if bad.any():
                cell = chunk.start + bad.argmax()
                corners = ", ".join(map(format_point, points[block[cell, : len(element.corners)]]))
                raise InputError(
                    f"Cell {first + cell} (from 0), a {name} with the corners {corners}, is degenerate: "
                    "it is flat, folded or not convex. Check its nodes' order, or mesh that part again."
                )
            mirrored.append(sines[:, 0] < 0)
            if element.order == 2:
                bent.append(block[chunk][determinants[:, len(places) :] / determinants[:, :1] < -_PINCHED])
    if len(nodes := np.concatenate([np.empty(0, dtype=int), *bent])):
        warnings.append(
            f"Curved cells are turned inside out at {len(np.unique(nodes))} nodes, such as at "
            f"{format_point(points[nodes[0]])}, so the solution is poor there. Mesh that part more finely, "
            "or untangle it (in Gmsh: Mesh.HighOrderOptimize = 1)."
        )
    return np.concatenate(mirrored)


def check_middles(points: Array, cells: Mapping[str, Array]) -> None:
    """Refuse second-order cells that share an edge or a face, but not the node in its middle."""
    for width in (2, 4):
        columns = [
            (block[:, span], block[:, point])
            for name, block in cells.items()
            for point, span in enumerate(ELEMENTS[name].shape.spans)
            if len(span) == width
        ]
        if columns:
            spans, nodes = (np.concatenate(arrays) for arrays in zip(*columns, strict=True))
            differ = nodes != nodes[first_equal(spans)]
            if differ.any():
                raise InputError(
                    f"Cells share a side's corners near {format_point(points[nodes[differ.argmax()]])}, "
                    "but not the node between them. Check the nodes' order, which is VTK's, or merge nodes."
                )
