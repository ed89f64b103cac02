"""PETSc's binary format for a Mat or a Vec, read without PETSc. All numbers in it are big-endian."""

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.readers.matrix_market import COMPLEX, MAX_SIZE, TRUNCATED

_MAT, _VEC = 1211216, 1211214
_DENSE = -1  # in place of the number of entries


def petsc_index_bytes(data: bytes) -> int | None:
    """The width of the integers, if `data` starts with a Mat or a Vec."""
    return next((width for width in (4, 8) if int.from_bytes(data[:width], "big") in (_MAT, _VEC)), None)


class _Cursor:
    def __init__(self, data: bytes, index_bytes: int) -> None:
        self._rest = memoryview(data)
        self._index_type = np.dtype(f">i{index_bytes}")

    def integers(self, count: int) -> Array:
        return self._take(self._index_type, count).astype(np.int64)

    def last_values(self, count: int) -> Array:
        values = self._take(np.dtype(">f8"), count).astype(np.float64)
        if petsc_index_bytes(self._rest[:8].tobytes()):
            raise InputError("holds several PETSc objects. Write each matrix or vector to a file of its own.")
        if len(self._rest):
            raise InputError(COMPLEX if len(self._rest) == 8 * count else f"is too long. {TRUNCATED}")
        return values

    def _take(self, dtype: np.dtype, count: int) -> Array:
        if not 0 <= count * dtype.itemsize <= len(self._rest):
            raise InputError(f"ends early for a PETSc object in double precision. {TRUNCATED}")
        taken, self._rest = self._rest[: count * dtype.itemsize], self._rest[count * dtype.itemsize :]
        return np.frombuffer(taken, dtype)


def parse_petsc(data: bytes, index_bytes: int) -> sp.coo_matrix | Array:
    """The one object in `data`. Messages start with a verb, for the caller to put the file's name before."""
    cursor = _Cursor(data, index_bytes)
    kind, rows = cursor.integers(2).tolist()
    if kind == _VEC:
        return cursor.last_values(rows)
    columns, entries = cursor.integers(2).tolist()
    if not (0 <= rows <= MAX_SIZE and 0 <= columns <= MAX_SIZE):
        raise InputError(f"declares a {rows} x {columns} matrix. {TRUNCATED}")
    if entries == _DENSE:
        return cursor.last_values(rows * columns).reshape(rows, columns)
    lengths, indices = cursor.integers(rows), cursor.integers(entries)
    in_range = all(
        ((part >= 0) & (part < end)).all() for part, end in ((lengths, entries + 1), (indices, columns))
    )
    if not in_range or lengths.sum() != entries:
        raise InputError(f"has row lengths or column numbers that do not fit its sizes. {TRUNCATED}")
    positions = np.repeat(np.arange(rows), lengths), indices
    return sp.coo_matrix((cursor.last_values(entries), positions), shape=(rows, columns))
