"""Sixteen neighbouring columns of one row as a single value inside a kernel.

Rows of a block are too short for the compiler's own vectoriser, which also keeps sums in memory.
These functions say what the operations mean; in compiled kernels, those of `simd` take their place.
"""

from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.target import processor

LANES = 16


def pair_lanes(itemsize: int) -> int:
    """The lanes of two vector registers, or LANES if that is less. Loops that keep many sums use these."""
    return LANES if itemsize == 4 or "+avx512f" in processor()[1] else LANES // 2


def load(block: Array, row: Any, column: Any) -> Array:
    """`block[row, column : column + LANES]`, with zeros past the end of the row."""
    return load_like(zeros(block), block, row, column)


def load_like(like: Array, block: Array, row: Any, column: Any) -> Array:
    """The same, for as many lanes as `like` has."""
    lanes = block[row, column : column + len(like)]
    return np.pad(lanes, (0, len(like) - len(lanes)))


def store(block: Array, row: Any, column: Any, lanes: Array) -> None:
    """Write the lanes that lie in the row, in the block's precision."""
    block[row, column : column + len(lanes)] = lanes[: block.shape[1] - column]


def prefetch(block: Array, row: Any, column: Any) -> None:
    """Start to bring that entry into the cache. It may lie outside the block."""


def zeros(like: Array) -> Array:
    """Zero lanes in the precision of `like`."""
    return np.zeros(LANES, dtype=like.dtype)


def pair_zeros(like: Array) -> Array:
    """The same, but only `pair_lanes` of them."""
    return np.zeros(pair_lanes(like.itemsize), dtype=like.dtype)


def fma(a: Any, b: Any, total: Array) -> Array:
    """`a * b + total` in the precision of `total`; a and b are lanes or scalars."""
    return np.multiply(a, b, dtype=total.dtype) + total


def transpose(
    source: Array, rows: Array, column: Any, target: Array, row: Any, place: Any, step: Any
) -> None:
    """Write a square, from `column` on in the first `rows`, as columns from `target[row, place]` on.

    Its side is half of `pair_lanes`. It goes to every `step`-th row of the target, which must have room.
    """
    side = pair_lanes(source.itemsize) // 2
    for i in range(side):
        target[row : row + side * step : step, place + i] = load(source, rows[i], column)[:side]
