"""The facets that belong to one cell only, found in linear time and without listing all facets."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.topology import Blocks, numbered_blocks
from lrsg_mpi.kernels.jit import kernel

_MOST_SIDES = 8  # a facet's code is _MOST_SIDES * its cell + its place among the cell's facets of its type
_ALONE, _PAIRED, _FOLDED, _CROWDED = range(4)


@dataclass
class Wall:
    """The outer facets that are the same side of cells of one type."""

    cell_type: str
    facet_type: str
    side: tuple[int, ...]  # the facet's nodes within a cell
    cells: Array  # rows of nodes
    numbers: Array  # of those cells

    @property
    def facets(self) -> Array:
        return self.cells[:, self.side]


@dataclass
class Walls:
    parts: list[Wall] = field(default_factory=list)
    crowded: Array | None = None  # the nodes of a facet that has more than two cells
    folded: Array | None = None  # those of one whose two cells lie on the same side of it

    def blocks(self) -> Blocks:
        """The facets by type, in the order of their cells."""
        blocks = {}
        for kind in dict.fromkeys(part.facet_type for part in self.parts):
            own = [part for part in self.parts if part.facet_type == kind]
            order = np.argsort(np.concatenate([part.numbers for part in own]), kind="stable")
            blocks[kind] = np.concatenate([part.facets for part in own])[order]
        return blocks


def find_walls(cells: Mapping[str, Array], nodes: int, mirrored: Array | None = None) -> Walls:
    """`mirrored` marks the cells whose Jacobian is negative. Without it, folds are not looked for."""
    walls = Walls()
    flips = np.zeros(sum(map(len, cells.values())), dtype=bool) if mirrored is None else mirrored
    for kind in dict.fromkeys(kind for name in cells for kind in ELEMENTS[name].facets):
        blocks = [
            (n, block, first) for n, block, first in numbered_blocks(cells) if kind in ELEMENTS[n].facets
        ]
        codes, states = _lone_and_faulty(kind, blocks, nodes, flips)
        numbers, sides = np.divmod(codes, _MOST_SIDES)
        for name, block, first in blocks:
            for index, side in enumerate(ELEMENTS[name].facets[kind]):
                here = (sides == index) & (numbers >= first) & (numbers < first + len(block))
                if len(alone := np.sort(numbers[here & (states == _ALONE)])):
                    walls.parts.append(Wall(name, kind, side, block[alone - first], alone))
                if len(crowded := numbers[here & (states == _CROWDED)]):
                    walls.crowded = block[crowded[0] - first, side]
                if mirrored is not None and len(folded := numbers[here & (states == _FOLDED)]):
                    walls.folded = block[folded[0] - first, side]
    return walls


def _lone_and_faulty(
    kind: str, blocks: list[tuple[str, Array, int]], nodes: int, mirrored: Array
) -> tuple[Array, Array]:
    """The codes and states of the facets that do not simply join two cells."""
    corners = len(ELEMENTS[kind].corners)
    filed = [
        (
            np.ascontiguousarray(block, dtype=np.int32),
            np.array(ELEMENTS[name].facets[kind])[:, :corners].copy(),
            first,
        )
        for name, block, first in blocks
    ]
    starts = np.zeros(nodes + 1, dtype=np.int64)
    for block, sides, _ in filed:
        _count_by_lowest_node(block, sides, starts[1:])
    longest = int(starts.max())
    np.cumsum(starts, out=starts)
    entries = np.empty((starts[-1], corners), dtype=np.int32)
    next_free = starts[:-1].copy()
    for block, sides, first in filed:
        _file_by_lowest_node(block, sides, first, mirrored.view(np.uint8), next_free, entries)
    states = np.zeros(len(entries), dtype=np.int8)
    _pair(starts, entries, np.full(nodes, -1, dtype=np.int64), np.empty(longest, dtype=np.int64), states)
    odd = np.flatnonzero(states != _PAIRED)
    codes = entries[odd, 0]
    return np.where(codes < 0, ~codes, codes), states[odd]


@kernel
def _count_by_lowest_node(cells: Array, sides: Array, counts: Array) -> None:
    for cell in range(len(cells)):
        for side in range(len(sides)):
            lowest = cells[cell, sides[side, 0]]
            for corner in range(1, sides.shape[1]):
                lowest = min(lowest, cells[cell, sides[side, corner]])
            counts[lowest] += 1


@kernel
def _file_by_lowest_node(
    cells: Array, sides: Array, first: int, mirrored: Array, next_free: Array, entries: Array
) -> None:
    """An entry is the code, inverted if the facet runs backwards, and the other nodes in a fixed turn."""
    width = sides.shape[1]
    for cell in range(len(cells)):
        for side in range(len(sides)):
            start, lowest = 0, cells[cell, sides[side, 0]]
            for corner in range(1, width):
                node = cells[cell, sides[side, corner]]
                start = corner if node < lowest else start
                lowest = min(lowest, node)
            after = cells[cell, sides[side, start + 1 if start + 1 < width else 0]]
            before = cells[cell, sides[side, start - 1 if start else width - 1]]
            backwards = start == 1 if width == 2 else before < after
            code = _MOST_SIDES * (first + cell) + side
            entry = next_free[lowest]
            next_free[lowest] += 1
            entries[entry, 0] = ~code if backwards != (mirrored[first + cell] != 0) else code
            entries[entry, 1] = min(before, after)
            entries[entry, width - 1] = max(before, after)
            if width == 4:
                entries[entry, 2] = cells[cell, sides[side, start ^ 2]]


@kernel
def _pair(starts: Array, entries: Array, latest: Array, earlier: Array, states: Array) -> None:
    """Among the entries of a node, those with the same second node form a chain from `latest`."""
    last = entries.shape[1] - 1
    middle = max(1, last - 1)
    for node in range(len(starts) - 1):
        first = starts[node]
        for entry in range(first, starts[node + 1]):
            twin = latest[entries[entry, 1]]
            while twin >= first and (
                entries[twin, last] != entries[entry, last] or entries[twin, middle] != entries[entry, middle]
            ):
                twin = earlier[twin - first]
            if twin < first:
                earlier[entry - first] = latest[entries[entry, 1]]
                latest[entries[entry, 1]] = entry
            elif states[twin] != _ALONE:
                states[entry] = _CROWDED
            else:
                states[twin] = _PAIRED
                states[entry] = _FOLDED if (entries[twin, 0] < 0) == (entries[entry, 0] < 0) else _PAIRED
