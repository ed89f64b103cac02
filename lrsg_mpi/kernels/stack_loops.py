"""The compiled loops that apply many K_l to one block. `values` and `places` are those of `TermValues`."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.jit import kernel
from lrsg_mpi.kernels.lanes import LANES, fma, load, load_like, pair_lanes, pair_zeros, prefetch, store

TERM_GROUP = 4  # terms that share one read of the block; their sums fill the vector registers
_PAIR = pair_lanes(8)
_LINE, _AHEAD = 64, 2  # bytes of a cache line, and rows by which it is fetched early


@kernel
def stack_products(
    indptr: Array,
    indices: Array,
    values: Array,
    places: Array,
    rows: Array,
    terms: Array,
    x: Array,
    out: Array,
) -> None:
    """`[K_l x for l in terms]` in these `rows`, one after the other in the single row of `out`.

    out needs LANES spare entries. The sums are in double precision: in single, stencils cancel to noise.
    """
    width, last = x.shape[1], len(terms) - 1
    for i in range(len(rows)):
        start, end = indptr[rows[i]], indptr[rows[i] + 1]
        ahead = rows[min(i + _AHEAD, len(rows) - 1)]
        # A row's last neighbour is the likeliest to be new.
        for column in range(0, width, _LINE // x.itemsize):
            prefetch(x, indices[indptr[ahead + 1] - 1], column)
        for k0 in range(0, len(terms), TERM_GROUP):
            k1, k2, k3 = min(k0 + 1, last), min(k0 + 2, last), min(k0 + 3, last)
            l0, l1, l2, l3 = terms[k0], terms[k1], terms[k2], terms[k3]
            # Backwards, so that lanes past the end of a product are overwritten: masked stores are slow.
            for column in range((width - 1) // _PAIR * _PAIR, -1, -_PAIR):
                s0 = s1 = s2 = s3 = pair_zeros(values)
                for entry in range(start, end):
                    lanes, own = load_like(s0, x, indices[entry], column), places[entry]
                    s0, s1 = fma(values[own, l0], lanes, s0), fma(values[own, l1], lanes, s1)
                    s2, s3 = fma(values[own, l2], lanes, s2), fma(values[own, l3], lanes, s3)
                place = i * len(terms) * width + column
                store(out, 0, place + k0 * width, s0)
                store(out, 0, place + k1 * width, s1)
                store(out, 0, place + k2 * width, s2)
                store(out, 0, place + k3 * width, s3)


@kernel
def sum_products(
    indptr: Array, slots: Array, values: Array, places: Array, window: Array, capacity: int, out: Array
) -> None:
    """`out += sum_l K_l W_l`, where the `slots` of a `Window` hold the rows of `[W_0, W_1, ...]`."""
    if window.shape[1] != _PAIR:
        return  # never so, but the compiler may then drop the checks for the end of a row
    zero, first = pair_zeros(window), 0
    for term in range(np.uintp(values.shape[1])):
        for column in range(0, out.shape[1], _PAIR):
            for row in range(len(indptr) - 1):
                total = load_like(zero, out, row, column)
                for entry in range(indptr[row], indptr[row + 1]):
                    lanes = load_like(zero, window, first + slots[entry], 0)
                    total = fma(values[places[entry], term], lanes, total)
                store(out, row, column, total)
            first += capacity


@kernel
def sketch_products(
    indptr: Array, indices: Array, values: Array, places: Array, rows: Array, x: Array,
    weights: Array, signs: Array, work: Array, out: Array,
) -> None:  # fmt: skip
    """Add each row's `[weights[l] K_l x for l]`, scaled to length 1, to rows of `out`, in turn.

    x has four columns. `weights` (one row), `work` (a row for each of x's columns) and `out` have a column
    for each term, padded to whole lanes. `signs` has a random one for each row and column of x.
    """
    place = 0
    for i in range(len(rows)):
        start, end, ahead = indptr[rows[i]], indptr[rows[i] + 1], rows[min(i + 1, len(rows) - 1)]
        for entry in range(indptr[ahead], indptr[ahead + 1]):
            for term in range(0, values.shape[1], _LINE // 8):
                prefetch(values, places[entry], term)
        for term in range(0, values.shape[1], _PAIR):
            s0 = s1 = s2 = s3 = zero = pair_zeros(values)
            for entry in range(start, end):
                lanes, node = load_like(zero, values, places[entry], term), indices[entry]
                s0, s1 = fma(x[node, 0], lanes, s0), fma(x[node, 1], lanes, s1)
                s2, s3 = fma(x[node, 2], lanes, s2), fma(x[node, 3], lanes, s3)
            lanes = load_like(zero, weights, 0, term)
            store(work, 0, term, fma(lanes, s0, zero))
            store(work, 1, term, fma(lanes, s1, zero))
            store(work, 2, term, fma(lanes, s2, zero))
            store(work, 3, term, fma(lanes, s3, zero))
        squares = 0.0
        for column in range(x.shape[1]):
            for k in range(np.uintp(work.shape[1])):
                squares += work[column, k] * work[column, k]
        scale = 1 / np.sqrt(squares) if squares > 0 else 0.0
        for column in range(x.shape[1]):
            place = place + 1 if place + 1 < len(out) else 0
            for term in range(0, out.shape[1], LANES):
                lanes = load(work, column, term)
                store(out, place, term, fma(scale * signs[i, column], lanes, load(out, place, term)))


@kernel
def grow_patches(indptr: Array, indices: Array, size: int, taken: Array, order: Array, ends: Array) -> int:
    """Fill `order` with patches of up to `size` neighbouring rows, and `ends` with where each ends.

    Each grows breadth first. A sliver between earlier ones takes in the next. Returns their number.
    """
    rows, count, head, tail, first = len(order), 0, 0, 0, 0
    for seed in range(rows):
        if taken[seed]:
            continue
        taken[seed], order[tail], head, tail = 1, seed, tail, tail + 1
        while head < tail < first + size:
            for entry in range(indptr[order[head]], indptr[order[head] + 1]):
                row = indices[entry]
                if row < rows and not taken[row] and tail < first + size:
                    taken[row], order[tail], tail = 1, row, tail + 1
            head += 1
        if 4 * (tail - first) >= size or tail == rows:
            ends[count], count, first = tail, count + 1, tail
    return count
