"""The compiled loops of `chaos_rows`."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.jit import kernel
from lrsg_mpi.kernels.lanes import LANES, fma, load, store, transpose, zeros

_HALF = LANES // 2


@kernel
def chaos_products(
    indptr: Array, slots: Array, values: Array, u: Array, chunk_rows: int,
    starts: Array, links: Array, weights: Array, neighbours: Array,
    stencils: Array, columns: Array, sums: Array, out: Array,
) -> None:  # fmt: skip
    """Rows of `sum_l K_l U G_l^T`, whose entries' rows of U are `u[slots]`. Each lane holds one row.

    If `chunk_rows` is not zero, u is one chunk of lanes wide, and each chunk has that many rows of it.
    `neighbours`, `stencils`, `columns` and `sums` are work space for sixteen rows' slots, K_l, U and result.
    """
    rows, terms = len(indptr) - 1, values.shape[1]
    if stencils.shape[1] != LANES or columns.shape[1] != LANES or sums.shape[1] != LANES:
        return  # never so, but the compiler may then drop the checks for the end of a row
    for first in range(0, rows, LANES):
        depth = np.intp(0)
        for row in range(first, min(first + LANES, rows)):
            depth = max(depth, np.intp(indptr[row + 1] - indptr[row]))
        for lane in range(LANES):
            row = min(first + lane, rows - 1)
            for j in range(depth):
                entry = min(indptr[row] + j, indptr[row + 1] - 1)  # short rows repeat an entry, times zero
                present = 1.0 * (indptr[row] + j == entry)
                neighbours[j, lane] = slots[entry]
                for term in range(terms):
                    stencils[term * depth + j, lane] = present * values[entry, term]
        for column in range(len(sums)):
            store(sums, column, 0, zeros(sums))
        for chunk in range(len(starts) - 1):
            part, column = u[chunk * chunk_rows :], 0 if chunk_rows else chunk * LANES
            for j in range(depth):
                transpose(part, neighbours[j], column, columns, j * LANES, 0)
                transpose(part, neighbours[j, _HALF:], column, columns, j * LANES, _HALF)
            for task in range(starts[chunk], starts[chunk + 1]):
                link = links[task]
                s0 = s1 = s2 = s3 = zeros(sums)
                for j in range(depth):
                    lanes = load(columns, j * LANES + link[0], 0)
                    s0 = fma(load(stencils, link[1] * depth + j, 0), lanes, s0)
                    s1 = fma(load(stencils, link[2] * depth + j, 0), lanes, s1)
                    s2 = fma(load(stencils, link[3] * depth + j, 0), lanes, s2)
                    s3 = fma(load(stencils, link[4] * depth + j, 0), lanes, s3)
                store(sums, link[5], 0, fma(weights[task, 0], s0, load(sums, link[5], 0)))
                store(sums, link[6], 0, fma(weights[task, 1], s1, load(sums, link[6], 0)))
                store(sums, link[7], 0, fma(weights[task, 2], s2, load(sums, link[7], 0)))
                store(sums, link[8], 0, fma(weights[task, 3], s3, load(sums, link[8], 0)))
        for start in range(0, out.shape[1], LANES):
            for lane in range(LANES):
                neighbours[0, lane] = start + lane
            transpose(sums, neighbours[0], 0, columns, 0, 0)
            transpose(sums, neighbours[0, _HALF:], 0, columns, 0, _HALF)
            for lane in range(min(LANES, rows - first)):
                store(out, first + lane, start, load(columns, lane, 0))


@kernel
def place_rows(
    needed: Array, entered: Array, clock: int, most: int, capacity: int, missing: Array, slots: Array
) -> int:
    """Find the `needed` rows in a ring of `capacity` places; list those absent or soon overwritten."""
    count = 0
    for entry in range(len(needed)):
        row = needed[entry]
        if entered[row] < clock + most - capacity:
            entered[row] = clock + count
            missing[count] = row
            count += 1
        slots[entry] = entered[row] % capacity
    return count
