"""Which points lie in which cells' bounding boxes. The tree holds the points, which are usually the fewer."""

from collections.abc import Iterator

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.jit import kernel

_LEAF = 4  # points; more make the tree cheaper to build and dearer to search
_PAIRS_PER_CHUNK = 16_384  # so that the work on them stays in the cache


class PointTree:
    """A balanced k-d tree in an array: the branches of box n are the boxes 2n and 2n + 1."""

    def __init__(self, targets: Array) -> None:
        self.count = len(targets)
        levels = ((self.count - 1) // _LEAF).bit_length()
        per_leaf = -(-self.count >> levels)
        # Numbers from `count` on repeat other points, to fill the leaves evenly.
        order = np.arange(per_leaf << levels)
        axes = np.zeros((3, len(order)))
        axes[: targets.shape[1]] = targets[order % self.count].T
        self.boxes = np.zeros((2 << levels, 6))
        for level in range(levels + 1):
            groups = axes.reshape(3, 1 << level, -1)
            low, high = groups.min(axis=2), groups.max(axis=2)
            self.boxes[1 << level : 2 << level] = np.vstack([low, high]).T
            if level < levels:
                keys = groups[(high - low).argmax(axis=0), np.arange(1 << level)]
                halves = np.argpartition(keys, keys.shape[1] // 2, axis=1)
                moves = (halves + keys.shape[1] * np.arange(1 << level)[:, None]).ravel()
                order, axes = order[moves], np.take(axes, moves, axis=1)
        self.order, self.targets = order, axes.T.copy()

    def pairs(self, points: Array, cells: Array, stretch: float) -> Iterator[tuple[Array, Array]]:
        """Chunks of cells, and of the points in their boxes.

        Each side of a box moves out by `stretch` times the box's length that way.
        """
        points, cells = np.ascontiguousarray(points, dtype=float), np.ascontiguousarray(cells, dtype=np.int32)
        found = np.empty((_PAIRS_PER_CHUNK + self.count, 2), dtype=np.int64)
        next_cell = np.zeros(1, dtype=np.int64)
        while next_cell[0] < len(cells):
            tree = self.boxes, self.targets, self.order, self.count
            if count := int(_search(points, cells, stretch, *tree, next_cell, found)):
                yield found[:count, 0].copy(), found[:count, 1].copy()


@kernel
def _search(
    points: Array, cells: Array, stretch: float,
    boxes: Array, targets: Array, order: Array, count: int, next_cell: Array, found: Array,
) -> int:  # fmt: skip
    leaves, solid = len(boxes) // 2, points.shape[1] == 3
    per_leaf, pairs, cell = len(order) // leaves, 0, next_cell[0]
    while cell < len(cells) and pairs + count <= len(found):
        node = cells[cell, 0]
        x0 = x1 = points[node, 0]
        y0 = y1 = points[node, 1]
        z0 = z1 = points[node, 2] if solid else 0.0
        for k in range(1, cells.shape[1]):
            node = cells[cell, k]
            x, y, z = points[node, 0], points[node, 1], points[node, 2] if solid else 0.0
            x0, x1, y0, y1, z0, z1 = min(x0, x), max(x1, x), min(y0, y), max(y1, y), min(z0, z), max(z1, z)
        x, y, z = stretch * (x1 - x0), stretch * (y1 - y0), stretch * (z1 - z0)
        x0, x1, y0, y1, z0, z1 = x0 - x, x1 + x, y0 - y, y1 + y, z0 - z, z1 + z
        box = 1
        while box:
            if (
                (boxes[box, 0] <= x1) & (boxes[box, 1] <= y1) & (boxes[box, 2] <= z1)
                & (boxes[box, 3] >= x0) & (boxes[box, 4] >= y0) & (boxes[box, 5] >= z0)
            ):  # fmt: skip
                if box < leaves:
                    box *= 2
                    continue
                for k in range((box - leaves) * per_leaf, (box - leaves + 1) * per_leaf):
                    x, y, z = targets[k, 0], targets[k, 1], targets[k, 2]
                    if x0 <= x <= x1 and y0 <= y <= y1 and z0 <= z <= z1 and order[k] < count:
                        found[pairs, 0], found[pairs, 1] = cell, order[k]
                        pairs += 1
            while box & 1:
                box >>= 1
            box += box > 0
        cell += 1
    next_cell[0] = cell
    return pairs
