"""Compiled loops over row-major blocks. Matrices come as CSR arrays with unsigned local indices."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.kernels.jit import kernel, panel_kernel
from lrsg_mpi.kernels.lanes import LANES, fma, load, store, zeros

_SUM_CHUNK = 4096  # single-precision partial sums stay accurate over this many entries


@panel_kernel
def multiply(indptr: Array, indices: Array, data: Array, x: Array, out: Array, add: bool) -> None:
    """`out = A x`, or `out += A x`."""
    for row in range(len(indptr) - 1):
        for column in range(0, out.shape[1], LANES):
            total = load(out, row, column) if add else zeros(out)
            for entry in range(indptr[row], indptr[row + 1]):
                total = fma(data[entry], load(x, indices[entry], column), total)
            store(out, row, column, total)


@panel_kernel
def excess(indptr: Array, indices: Array, data: Array, x: Array, b: Array, out: Array) -> None:
    """`out = A x - b`."""
    for row in range(len(indptr) - 1):
        for column in range(0, out.shape[1], LANES):
            total = fma(-1.0, load(b, row, column), zeros(out))
            for entry in range(indptr[row], indptr[row + 1]):
                total = fma(data[entry], load(x, indices[entry], column), total)
            store(out, row, column, total)


@panel_kernel
def sweep(
    indptr: Array, indices: Array, data: Array, scale: Array, b: Array, x: Array, backward: bool
) -> None:
    """`x_i = scale_i b_i + A_i x`, row after row: a Gauss-Seidel sweep or a triangular solve."""
    rows = len(indptr) - 1
    for step in range(rows):
        row = rows - 1 - step if backward else step
        for column in range(0, x.shape[1], LANES):
            total = fma(scale[row], load(b, row, column), zeros(x))
            for entry in range(indptr[row], indptr[row + 1]):
                total = fma(data[entry], load(x, indices[entry], column), total)
            store(x, row, column, total)


@kernel
def sum_rows(indptr: Array, values: Array, places: Array, total: Array, largest: Array) -> None:
    """The sum, and the largest size, of the entries in each row of each K_l."""
    for row in range(len(indptr) - 1):
        for term in range(np.uintp(values.shape[1])):
            total[row, term] = largest[row, term] = 0
        for entry in range(indptr[row], indptr[row + 1]):
            own = values[places[entry]]
            for term in range(np.uintp(values.shape[1])):
                total[row, term] += own[term]
                largest[row, term] = max(largest[row, term], abs(own[term]))


@kernel
def diagonal_risks(values: Array, places: Array, bounds: Array, out: Array) -> None:
    """The 1-, 2- and largest norm of `bounds[l] K_l[i, i]` over l > 0, as shares of `K_0[i, i]`."""
    for row in range(len(places)):
        diagonal = values[places[row]]
        total = squares = largest = 0.0
        scale = 1 / max(abs(diagonal[0]), 1e-300)
        for term in range(np.uintp(1), np.uintp(len(diagonal))):
            spread = abs(diagonal[term]) * bounds[term] * scale
            total, squares = total + spread, squares + spread * spread
            largest = spread if spread > largest else largest
        out[0, row] = min(total, 1e300) if diagonal[0] > 0 else 1e300
        out[1, row], out[2, row] = min(squares, 1e300), min(largest, 1e300)


@kernel
def factor_ilu(indptr: Array, indices: Array, data: Array, diagonal: Array, position: Array) -> None:
    """ILU(0) in place. Columns ascend in each row; `position` is work space filled with -1."""
    for row in range(len(diagonal)):
        size = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            position[indices[entry]] = entry
            size = max(size, abs(data[entry]))
        for entry in range(indptr[row], diagonal[row]):
            above = indices[entry]
            data[entry] /= data[diagonal[above]]
            for other in range(diagonal[above] + 1, indptr[above + 1]):
                if position[indices[other]] >= 0:
                    data[position[indices[other]]] -= data[entry] * data[other]
        if not abs(data[diagonal[row]]) > 1e-3 * size:  # a tiny pivot would make the smoother explode
            data[diagonal[row]] = size if size > 0 else 1.0
        for entry in range(indptr[row], indptr[row + 1]):
            position[indices[entry]] = -1


@kernel
def copy_columns(source: Array, first: int, target: Array, place: int) -> None:
    """Copy from column `first` on to column `place` on, in whole groups of lanes, until either block ends."""
    width = min(source.shape[1] - first, target.shape[1] - place)
    for row in range(len(target)):
        for column in range(0, width, LANES):
            store(target, row, place + column, load(source, row, first + column))


@kernel
def row_squares(block: Array, columns: int, out: Array) -> None:
    """`out[0]` takes each row's squared norm in the first `columns`, and `out[1]` that in the others."""
    for row in range(out.shape[1]):
        first = second = block.dtype.type(0)
        for column in range(np.uintp(columns)):
            first += block[row, column] ** 2
        for column in range(np.uintp(columns), np.uintp(block.shape[1])):
            second += block[row, column] ** 2
        out[0, row], out[1, row] = first, second


@kernel
def block_dot(a: Array, b: Array, columns: int) -> float:
    """The Frobenius product of the first `columns` of two blocks, in double precision."""
    total = 0.0
    for row in range(len(a)):
        for column in range(np.uintp(columns)):
            total += np.float64(a[row, column]) * b[row, column]
    return total


@kernel
def dots(a: Array, b: Array, c: Array, out: Array) -> None:
    """`out = (a . b, a . c)` for flat arrays."""
    ab = ac = 0.0
    for start in range(0, len(a), _SUM_CHUNK):
        first = second = a.dtype.type(0)
        for i in range(np.uintp(start), np.uintp(min(start + _SUM_CHUNK, len(a)))):
            first += a[i] * b[i]
            second += a[i] * c[i]
        ab += first
        ac += second
    out[0], out[1] = ab, ac


@kernel
def combine(alpha: float, x: Array, beta: float, y: Array) -> float:
    """`y = alpha x + beta y` on flat arrays, where beta = 0 discards y. Returns the new `y . y`."""
    a, b = y.dtype.type(alpha), y.dtype.type(beta)
    squares = 0.0
    for start in range(0, len(y), _SUM_CHUNK):
        part = y.dtype.type(0)
        for i in range(np.uintp(start), np.uintp(min(start + _SUM_CHUNK, len(y)))):
            value = a * x[i] + b * y[i] if beta != 0 else a * x[i]
            y[i] = value
            part += value * value
        squares += part
    return squares
