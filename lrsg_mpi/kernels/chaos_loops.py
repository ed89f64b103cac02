"""The compiled loops of `chaos_rows`."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.jit import kernel
from lrsg_mpi.kernels.lanes import fma, load_like, pair_lanes, pair_zeros, prefetch, store, transpose

CHUNK = pair_lanes(8)  # rows that are worked on at once, and columns of U that are transposed at once
_LINE = 8  # numbers in a cache line
_SIDE = CHUNK // 2  # of the squares that `transpose` moves


@kernel
def chaos_products(
    indptr: Array, slots: Array, values: Array, places: Array, u: Array, chunk_rows: int,
    starts: Array, links: Array, weights: Array, neighbours: Array,
    stencils: Array, columns: Array, sums: Array, out: Array, kept: int,
) -> None:  # fmt: skip
    """Rows of `sum_l K_l U G_l^T`, whose entries' rows of U are `u[slots]`. Each lane holds one row.

    If `chunk_rows` is not zero, u is one CHUNK wide, and each chunk has that many rows of it.
    `neighbours`, `stencils`, `columns` and `sums` are work space for CHUNK rows' slots, K_l, U and result.
    If out has a column past the first `kept`, it takes the norm of all the others.
    """
    rows, terms = len(indptr) - 1, values.shape[1]
    if stencils.shape[1] != CHUNK or columns.shape[1] != CHUNK or sums.shape[1] != CHUNK:
        return  # never so, but the compiler may then drop the checks for the end of a row
    zero = pair_zeros(sums)
    for first in range(0, rows, CHUNK):
        depth, shortest = np.intp(0), np.intp(len(neighbours))
        for row in range(first, min(first + CHUNK, rows)):
            length = np.intp(indptr[row + 1] - indptr[row])
            depth, shortest = max(depth, length), min(shortest, length)
        for j in range(depth):
            for lane in range(CHUNK):
                row = min(first + lane, rows - 1)
                entry = min(indptr[row] + j, indptr[row + 1] - 1)  # short rows repeat an entry, times zero
                neighbours[j, lane], sums[0, lane] = places[entry], 1.0 * (indptr[row] + j == entry)
                ahead = min(indptr[min(first + CHUNK, rows)] + j * CHUNK + lane, len(places) - 1)
                for term in range(0, terms, _LINE):  # the next rows' values
                    prefetch(values, places[ahead], term)
            for term in range(0, terms, _SIDE):
                transpose(values, neighbours[j], term, stencils, term * depth + j, 0, depth)
                transpose(values, neighbours[j, _SIDE:], term, stencils, term * depth + j, _SIDE, depth)
            for place in range(j, terms * depth * (j >= shortest), depth):
                lanes = load_like(zero, stencils, place, 0)
                store(stencils, place, 0, fma(load_like(zero, sums, 0, 0), lanes, zero))
            for lane in range(CHUNK):
                row = min(first + lane, rows - 1)
                neighbours[j, lane] = slots[min(indptr[row] + j, indptr[row + 1] - 1)]
        for column in range(len(sums)):
            store(sums, column, 0, zero)
        lower = _SIDE * depth
        for chunk in range(len(starts) - 1):
            part, column = u[chunk * chunk_rows :], 0 if chunk_rows else chunk * CHUNK
            for j in range(depth):
                transpose(part, neighbours[j], column, columns, j, 0, depth)
                transpose(part, neighbours[j], column + _SIDE, columns, lower + j, 0, depth)
                transpose(part, neighbours[j, _SIDE:], column, columns, j, _SIDE, depth)
                transpose(part, neighbours[j, _SIDE:], column + _SIDE, columns, lower + j, _SIDE, depth)
                for lane in range(CHUNK):  # the next chunk is too far away for the processor to guess
                    prefetch(part, chunk_rows + neighbours[j, lane], 0 if chunk_rows else column + CHUNK)
            for task in range(starts[chunk], starts[chunk + 1]):
                link = links[task]
                s0 = s1 = s2 = s3 = zero
                for j in range(depth):
                    lanes = load_like(zero, columns, link[0] * depth + j, 0)
                    s0 = fma(load_like(zero, stencils, link[1] * depth + j, 0), lanes, s0)
                    s1 = fma(load_like(zero, stencils, link[2] * depth + j, 0), lanes, s1)
                    s2 = fma(load_like(zero, stencils, link[3] * depth + j, 0), lanes, s2)
                    s3 = fma(load_like(zero, stencils, link[4] * depth + j, 0), lanes, s3)
                store(sums, link[5], 0, fma(weights[task, 0], s0, load_like(zero, sums, link[5], 0)))
                store(sums, link[6], 0, fma(weights[task, 1], s1, load_like(zero, sums, link[6], 0)))
                store(sums, link[7], 0, fma(weights[task, 2], s2, load_like(zero, sums, link[7], 0)))
                store(sums, link[8], 0, fma(weights[task, 3], s3, load_like(zero, sums, link[8], 0)))
        for start in range(0, out.shape[1], CHUNK):
            for half in range(0, CHUNK, _SIDE):
                for lane in range(_SIDE):
                    neighbours[0, lane] = start + half + lane
                transpose(sums, neighbours[0], 0, columns, 0, half, 1)
                transpose(sums, neighbours[0], _SIDE, columns, _SIDE, half, 1)
            for lane in range(min(CHUNK, rows - first)):
                store(out, first + lane, start, load_like(zero, columns, lane, 0))
        if kept < out.shape[1]:
            squares = zero
            for column in range(kept, len(sums)):
                lanes = load_like(zero, sums, column, 0)
                squares = fma(lanes, lanes, squares)
            store(columns, 0, 0, squares)
            for lane in range(min(CHUNK, rows - first)):
                out[first + lane, kept] = np.sqrt(columns[0, lane])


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
