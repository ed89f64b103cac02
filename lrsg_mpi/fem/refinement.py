"""Uniform refinement: every cell and facet follows the pattern of its reference cell.

Working from the pattern keeps mixed meshes conforming, and keeps named parts of every dimension.
"""

from collections import Counter
from collections.abc import Mapping
from functools import cache

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS, of_order
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.lattice import fill_lattices, shape_of
from lrsg_mpi.fem.topology import Blocks, joined_blocks, numbered_blocks
from lrsg_mpi.fem.transfer import Brood, NamedParts, Transfer, in_second_order, mapped_points, through_parents

_TETRA_TURNS = ((0, 1, 2, 3), (0, 2, 3, 1), (0, 3, 1, 2))
_TIE = 1e-6  # squared lengths that differ by less are equal


def refined_counts(counts: Mapping[str, int]) -> dict[str, int]:
    """Cells by type after one refinement."""
    fine: Counter[str] = Counter()
    for name, count in counts.items():
        for kind, children in shape_of(name).children.items():
            fine[str(of_order(kind, ELEMENTS[name].order))] += count * len(children)
    return dict(fine)


def refined(grid: Grid) -> Transfer:
    """Halve every edge. A cell's children of one type are numbered consecutively."""
    cells, parts, nodes = best_turned(grid.points, grid.cells), NamedParts(grid), len(grid.points)
    known = list(cells.items()) if grid.order == 2 else []
    filled, middles = fill_lattices(nodes, [*cells.items(), *parts.blocks], known)
    parts.split(
        children_of(name, rows) for (name, _), rows in zip(parts.blocks, filled[len(cells) :], strict=True)
    )
    children = joined_blocks(
        block for name, rows in zip(cells, filled, strict=False) for block in children_of(name, rows).items()
    )
    parents = np.concatenate(
        [
            np.repeat(
                np.arange(first, first + len(block), dtype=np.int32),
                len(shape_of(name).children.get(kind, ())),
            )
            for kind in children
            for name, block, first in numbered_blocks(cells)
        ]
    )
    if grid.order == 1:
        return Transfer(parts.grid(middles.extended(grid.points), children, parents), parents, middles.means)
    # The children's corners are there already. Their other nodes lie on their parent's map.
    children, quarters = in_second_order(middles.total, children, parts)
    broods = [uniform_brood(name, children[name], block) for name, block in cells.items()]
    interpolation = through_parents(broods, quarters.means() @ middles.means())
    fine = parts.grid(mapped_points(interpolation, grid.points), children, parents)
    return Transfer(fine, parents, lambda: interpolation)


def children_of(name: str, lattices: Array) -> Blocks:
    """The first-order children of cells that have all their lattice points."""
    if name == "vertex":
        return {name: lattices}
    patterns = shape_of(name).children.items()
    return {kind: np.take(lattices, rows, axis=1).reshape(-1, len(rows[0])) for kind, rows in patterns}


def uniform_brood(name: str, children: Array, mothers: Array) -> Brood:
    shape = shape_of(name)
    corners = shape.lattice[np.array(shape.children[shape.names[0]])]
    return Brood(name, children, mothers, lambda rows: (rows // len(corners), corners[rows % len(corners)]))


@cache
def _lattice_turns() -> Array:
    spans = [set(span) for span in shape_of("tetra").spans]
    return np.array(
        [[spans.index({turn[corner] for corner in span}) for span in spans] for turn in _TETRA_TURNS]
    )


def best_turned(points: Array, cells: Blocks) -> Blocks:
    """The pattern joins the middles of a tetrahedron's edges 0-1 and 2-3; a short cut keeps its shape."""
    turned = dict(cells)
    for name, block in cells.items():
        if shape_of(name) is shape_of("tetra"):
            corners = points[block[:, :4]] - points[block[:, :1]]
            cuts = [
                np.square(corners[:, b] - corners[:, c] - corners[:, d]).sum(axis=1)
                for _, b, c, d in _TETRA_TURNS
            ]
            # Only plain tetrahedra have the same rounding on every process, so that it may break ties.
            slack = 0.0 if list(cells) == ["tetra"] else _TIE
            shortest = np.argmax(np.array(cuts) <= (1 + slack) * np.min(cuts, axis=0), axis=0)
            turns = _lattice_turns()[shortest, : block.shape[1]]
            turned[name] = np.take_along_axis(block, turns, axis=1)
    return turned
