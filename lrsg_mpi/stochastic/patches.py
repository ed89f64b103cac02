"""Evaluates sums of thousands of products at scattered points of the plane, patch by patch.

On a short interval, an axis's many functions are combinations of a few, up to rounding.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lrsg_mpi.arrays import Array

_POINTS_PER_PATCH = 200  # fewer would not repay the change of basis
_MOST_STRIPS = 32
_ROUNDING = 1e-13
_SAMPLES = np.cos(np.linspace(0, np.pi, 129))  # of a strip, to find its basis

Table = Callable[[Array], Array]  # from coordinates to (functions, coordinates)


def strip_count(points: int) -> int:
    return min(math.isqrt(points // _POINTS_PER_PATCH), _MOST_STRIPS)


def on_patches(tensor: Array, tables: Sequence[Table], points: Array) -> Array:
    """`sum_ab tensor[a, b] tables[0](x)[a] tables[1](y)[b]` at (n, 2) points: (n, tensor.shape[2])."""
    count = strip_count(len(points))
    values = np.empty((len(points), tensor.shape[2]))
    row_of, place_in_row = np.empty((2, len(points)), dtype=np.intp)
    rows: list[tuple[Array, Array]] = []
    for members, basis, along_y in _strips(tables[1], points[:, 1], count):
        row_of[members], place_in_row[members] = len(rows), np.arange(len(members))
        rows.append((basis, along_y))
    for members, basis, along_x in _strips(tables[0], points[:, 0], count):
        on_strip = np.tensordot(basis, tensor, 1)
        for row in np.unique(row_of[members]):
            inside = row_of[members] == row
            row_basis, along_y = rows[row]
            products = along_x[inside, :, None] * along_y[place_in_row[members[inside]], None, :]
            on_patch = (row_basis @ on_strip).reshape(-1, tensor.shape[2])
            values[members[inside]] = products.reshape(len(products), -1) @ on_patch
    return values


def _strips(table: Table, coordinates: Array, count: int) -> Iterator[tuple[Array, Array, Array]]:
    """Each strip's points, its orthonormal basis (rank, functions), and the table in it (points, rank)."""
    for members in np.array_split(np.argsort(coordinates), count):
        low, high = coordinates[members[[0, -1]]]
        samples = (low + high) / 2 + (high - low) / 2 * _SAMPLES
        vectors, sizes, _ = np.linalg.svd(table(samples), full_matrices=False)
        rank = np.count_nonzero(sizes >= _ROUNDING * sizes[0])
        # Samples that show no clear rank may be too few for the strip.
        basis = vectors[:, :rank] if 2 * rank < len(samples) else np.eye(len(vectors))
        yield members, np.ascontiguousarray(basis.T), table(coordinates[members]).T @ basis
