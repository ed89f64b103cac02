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
    rows, terms, stride = len(indptr) - 1, values.shape[1], len(stencils) // len(neighbours)
    if stencils.shape[1] != LANES or columns.shape[1] != LANES or sums.shape[1] != LANES:
        return  # never so, but the compiler may then drop the checks for the end of a row
    for first in range(0, rows, LANES):
        depth, shortest = np.intp(0), np.intp(len(neighbours))
        for row in range(first, min(first + LANES, rows)):
            length = np.intp(indptr[row + 1] - indptr[row])
            depth, shortest = max(depth, length), min(shortest, length)
        for j in range(depth):
            for lane in range(LANES):
                row = min(first + lane, rows - 1)
                entry = min(indptr[row] + j, indptr[row + 1] - 1)  # short rows repeat an entry, times zero
                neighbours[j, lane], sums[0, lane] = entry, 1.0 * (indptr[row] + j == entry)
            for term in range(0, terms, LANES):
                transpose(values, neighbours[j], term, stencils, j * stride + term, 0)
                transpose(values, neighbours[j, _HALF:], term, stencils, j * stride + term, _HALF)
            for place in range(j * stride, j * stride + terms * (j >= shortest)):
                store(stencils, place, 0, fma(load(sums, 0, 0), load(stencils, place, 0), zeros(sums)))
            for lane in range(LANES):
                neighbours[j, lane] = slots[neighbours[j, lane]]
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
                    s0 = fma(load(stencils, j * stride + link[1], 0), lanes, s0)
                    s1 = fma(load(stencils, j * stride + link[2], 0), lanes, s1)
                    s2 = fma(load(stencils, j * stride + link[3], 0), lanes, s2)
                    s3 = fma(load(stencils, j * stride + link[4], 0), lanes, s3)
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
def measure_reuse(bounds: Array, indices: Array, seen: Array, needed: Array, ages: Array) -> None:
    """For the entries between each two `bounds`: how many rows they need, and how old the oldest is.

    Age counts the rows that were first needed since. `seen` is work space of two columns, filled with -1.
    """
    clock = 0
    for piece in range(len(needed)):
        count, start, oldest = 0, clock, clock
        for entry in range(bounds[piece], bounds[piece + 1]):
            row = indices[entry]
            if seen[row, 0] < 0:
                seen[row, 0] = clock
                clock += 1
            count += seen[row, 1] != piece
            seen[row, 1] = piece
            oldest = min(oldest, seen[row, 0])
        needed[piece], ages[piece] = count, start - oldest


@kernel
def place_rows(needed: Array, entered: Array, clock: int, capacity: int, missing: Array, slots: Array) -> int:
    """Find the `needed` rows' `slots` in a ring. List in `missing` those absent or soon overwritten.

    `entered` has each row's time and slot; `missing` takes the rows and their slots. Returns their count.
    """
    count, slot, safe = 0, clock % capacity, clock + missing.shape[1] - capacity
    for entry in range(len(needed)):
        row = needed[entry]
        if entered[row, 0] < safe:
            entered[row, 0], entered[row, 1] = clock + count, slot
            missing[0, count], missing[1, count] = row, slot
            count, slot = count + 1, slot + 1 if slot + 1 < capacity else 0
        slots[entry] = entered[row, 1]
    return count
