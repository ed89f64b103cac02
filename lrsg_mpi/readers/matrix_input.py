"""One matrix or vector of a bare system, from a file or from memory."""

import bz2
import gzip
import io
import os
import zlib
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.errors import InputError
from lrsg_mpi.readers.matrix_market import COMPLEX, TRUNCATED, parse_matrix_market
from lrsg_mpi.readers.petsc_binary import parse_petsc, petsc_index_bytes
from lrsg_mpi.text import decode, read_bytes

_FORMATS = "Export it as Matrix Market, SciPy .npz or PETSc binary."


def is_path(item: object) -> bool:
    """Whether it names a file."""
    return isinstance(item, str | os.PathLike)


def label(key: str, item: Any) -> str:
    """How messages name `item`."""
    return f"{key} ({os.fspath(item)})" if is_path(item) else key


def load_matrix(key: str, item: Any) -> sp.spmatrix:
    """The real, finite matrix that a path, an array or a SciPy matrix gives. A vector becomes a column."""
    try:
        data = read_bytes(item) if is_path(item) else None
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    try:
        return _checked(item if data is None else _parse(data))
    except InputError as error:
        raise InputError(f"{label(key, item)} {error}") from None


def _parse(data: bytes) -> Any:
    """Formats are told by content, whatever the file's name."""
    for magic, decompress in ((b"\x1f\x8b", gzip.decompress), (b"BZh", bz2.decompress)):
        if data.startswith(magic):
            try:
                data = decompress(data)
            except (EOFError, OSError, ValueError, zlib.error):
                raise InputError(f"cannot be decompressed. {TRUNCATED}") from None
    if data.startswith((b"PK", b"\x93NUMPY")):
        return _parse_numpy(data)
    if index_bytes := petsc_index_bytes(data):
        return parse_petsc(data, index_bytes)
    if not data:
        raise InputError(f"is empty. {_FORMATS}")
    try:
        text = decode(data, "")
    except InputError:
        raise InputError(f"is damaged, or in a format that is not read. {_FORMATS}") from None
    return parse_matrix_market(text)


def _parse_numpy(data: bytes) -> Any:
    try:
        stored = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return stored
        if len(stored.files) == 1:
            return stored[stored.files[0]]
        matrix = sp.load_npz(io.BytesIO(data))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # conversions trust the indices
        return matrix
    except Exception:  # zipfile, zlib, NumPy and SciPy each have their own
        raise InputError(
            "is truncated or damaged, or does not hold one numeric matrix. "
            "Write it again with scipy.sparse.save_npz or numpy.save."
        ) from None


def _checked(item: Any) -> sp.spmatrix:
    """A copy in doubles. Only CSR stays CSR: converting would allocate by a size that is not yet checked."""
    try:
        matrix = item if sp.issparse(item) else np.asarray(item)
    except ValueError:
        raise InputError("has rows of different lengths. Give a rectangular array.") from None
    if matrix.dtype.kind == "c":
        raise InputError(COMPLEX)
    if matrix.dtype.kind not in "biuf" or matrix.ndim not in (1, 2) or 0 in matrix.shape:
        raise InputError("is not a matrix or vector of numbers. Give a path, an array or a SciPy matrix.")
    matrix = matrix.reshape((-1, 1)) if matrix.ndim == 1 else matrix
    layout = sp.csr_matrix if getattr(matrix, "format", None) == "csr" else sp.coo_matrix
    matrix = layout(matrix, dtype=np.float64, copy=True)
    if not np.isfinite(matrix.data).all():
        matrix = matrix.tocoo()
        entry = np.argmin(np.isfinite(matrix.data))
        raise InputError(
            f"has the value {matrix.data[entry]} in row {matrix.row[entry] + 1}, column "
            f"{matrix.col[entry] + 1} (counting from 1). Every value must be finite."
        )
    return matrix
