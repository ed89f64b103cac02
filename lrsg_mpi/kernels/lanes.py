"""Sixteen neighbouring columns of one row as a single value inside a kernel.

Rows of a block are too short for the compiler's own vectoriser, which also keeps sums in memory.
These functions say what the operations mean; in compiled kernels, those of `simd` take their place.
"""

from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array

LANES = 16


def load(block: Array, row: Any, column: Any) -> Array:
    """`block[row, column : column + LANES]`, with zeros past the end of the row."""
    lanes = block[row, column : column + LANES]
    return np.pad(lanes, (0, LANES - len(lanes)))


def store(block: Array, row: Any, column: Any, lanes: Array) -> None:
    """Write the lanes that lie in the row, in the block's precision."""
    block[row, column : column + LANES] = lanes[: block.shape[1] - column]


def zeros(like: Array) -> Array:
    """Zero lanes in the precision of `like`."""
    return np.zeros(LANES, dtype=like.dtype)


def fma(a: Any, b: Any, total: Array) -> Array:
    """`a * b + total` in the precision of `total`; a and b are lanes or scalars."""
    return np.multiply(a, b, dtype=total.dtype) + total


def transpose(source: Array, rows: Array, column: Any, target: Array, row: Any, place: Any) -> None:
    """Write the lanes at `column` of the first LANES / 2 `rows` as columns, from `target[row, place]` on.

    The target must have room for all of them.
    """
    for i in range(LANES // 2):
        target[row : row + LANES, place + i] = load(source, rows[i], column)
