"""PETSc's binary format for a Mat or a Vec, read without PETSc. All numbers in it are big-endian."""

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.readers.matrix_market import MAX_SIZE, TRUNCATED

_MAT, _VEC = 1211216, 1211214
_CLASSES = range(1211211, 1211230)  # with index sets, bags, meshes and solvers
_DENSE = -1  # in place of the number of entries
# The file does not say how PETSc was built; only its length does.
_OTHER_BUILDS = {
    4: "is in single precision, which is not supported (or half of its values are cut off). "
    "Write it from a PETSc in double precision, or as Matrix Market.",
    16: "is complex or in quadruple precision, and only real systems in double precision are solved. "
    "Export a real matrix.",
}


def petsc_index_bytes(data: bytes) -> int | None:
    """The width of the integers, if `data` starts with a PETSc object."""
    return next((width for width in (4, 8) if int.from_bytes(data[:width], "big") in _CLASSES), None)


class _Cursor:
    def __init__(self, data: bytes, index_bytes: int) -> None:
        self._rest = memoryview(data)
        self._index_type = np.dtype(f">i{index_bytes}")

    def integers(self, count: int) -> Array:
        return self._take(self._index_type, count).astype(np.int64)

    def last_values(self, count: int) -> Array:
        if count > 0 and not self._ends_after(8 * count):
            for width, complaint in _OTHER_BUILDS.items():
                if self._ends_after(width * count):
                    raise InputError(complaint)
        values = self._take(np.dtype(">f8"), count).astype(np.float64)
        if petsc_index_bytes(self._rest[:8].tobytes()):
            raise InputError("holds several PETSc objects. Write each matrix or vector to a file of its own.")
        if len(self._rest):
            raise InputError(f"is too long. {TRUNCATED}")
        return values

    def _ends_after(self, length: int) -> bool:
        return len(self._rest) == length or bool(petsc_index_bytes(self._rest[length : length + 8].tobytes()))

    def _take(self, dtype: np.dtype, count: int) -> Array:
        if not 0 <= count * dtype.itemsize <= len(self._rest):
            raise InputError(f"ends early for a PETSc object in double precision. {TRUNCATED}")
        taken, self._rest = self._rest[: count * dtype.itemsize], self._rest[count * dtype.itemsize :]
        return np.frombuffer(taken, dtype)


def parse_petsc(data: bytes, index_bytes: int) -> sp.coo_matrix | Array:
    """The one object in `data`. Messages start with a verb, for the caller to put the file's name before."""
    cursor = _Cursor(data, index_bytes)
    kind, rows = cursor.integers(2).tolist()
    if kind not in (_MAT, _VEC):
        raise InputError(
            "holds a PETSc object that is neither a Mat nor a Vec. Write it with MatView or VecView."
        )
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
