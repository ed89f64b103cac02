"""Matrix Market text.

`scipy.io.mmread` is not used, since it reads `1,5` and `1.0D+03` as 1 and drops what follows on a line.
"""

import io
import re

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError

COMPLEX = "is complex, and only real systems are solved. Export a real matrix."
TRUNCATED = "It is truncated or damaged: export or copy it again."
MAX_SIZE = 2**31 - 1
_BANNER = re.compile(
    r"%+ ?matrixmarket (matrix|vector) (coordinate|array) "
    r"(real|double|integer|unsigned-integer|complex|pattern)"
    r"(?: (general|symmetric|hermitian|skew-symmetric))?"
)
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"eE")


def parse_matrix_market(text: str) -> sp.coo_matrix | Array:
    """The matrix in `text`. Messages start with a verb, for the caller to put the file's name before."""
    stream = io.BytesIO(text.lstrip().encode())
    banner = _BANNER.fullmatch(" ".join(stream.readline().decode().lower().split()))
    if banner is None:
        raise InputError(
            "is not a Matrix Market, SciPy .npz or PETSc binary file. A Matrix Market file starts with "
            "a line such as '%%MatrixMarket matrix coordinate real general'."
        )
    kind, layout, field, symmetry = banner.groups("general")
    if field == "complex":
        raise InputError(COMPLEX)
    if field == "pattern":
        raise InputError("holds a pattern without values. Export it as a real matrix.")
    sparse, axes = layout == "coordinate", 2 if kind == "matrix" else 1
    sizes = _size_line(stream, axes + sparse)
    shape = (sizes[0], sizes[1] if axes == 2 else 1)
    mirror = {"general": 0, "skew-symmetric": -1}.get(symmetry, 1)
    if mirror and shape[0] != shape[1]:
        raise InputError(f"is marked {symmetry} but is {shape[0]} x {shape[1]}. Mark it general.")
    body = stream.read().translate(_FORTRAN_EXPONENTS)
    if not sparse:
        return _dense(_numbers(b"\n".join(re.sub(rb"%.*", b"", body).split()), 1, text), shape, mirror)
    table = _numbers(body, axes + 1, text)
    _check_count(len(table), sizes[-1])
    positions = table[:, :2] if axes == 2 else np.column_stack([table[:, 0], np.ones(len(table))])
    return _sparse(positions, table[:, -1], shape, mirror)


def _size_line(stream: io.BytesIO, count: int) -> list[int]:
    words = next((words for line in stream if (words := line.split(b"%")[0].split())), [])
    if len(words) != count or not all(word.isdigit() and len(word) < 19 for word in words):
        raise InputError(f"lacks the line of {count} sizes after its comments. {TRUNCATED}")
    sizes = [int(word) for word in words]
    if max(sizes[:2]) > MAX_SIZE:
        raise InputError(f"declares a size over the limit of {MAX_SIZE:,}. Check its line of sizes.")
    return sizes


def _numbers(body: bytes, width: int, text: str) -> Array:
    if not re.search(rb"(?m)^[ \t]*[^%\s]", body):
        return np.empty((0, width))
    try:
        table = np.loadtxt(io.BytesIO(body), comments="%", ndmin=2, encoding="latin-1")
        if table.shape[1] == width:
            return table
    except ValueError:
        pass
    lines = [(number, line.split("%")[0].split()) for number, line in enumerate(text.split("\n"), 1)]
    number = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
    wanted = "numbers" if width == 1 else f"{width} numbers"
    for line, words in [entry for entry in lines if entry[1]][1:]:
        if width not in (1, len(words)) or not all(map(number.fullmatch, words)):
            remedy = (
                "Use a decimal point, and spaces between numbers." if "," in "".join(words) else TRUNCATED
            )
            raise InputError(f"has {' '.join(words)[:60]!r} on line {line}, in place of {wanted}. {remedy}")
    raise InputError(f"has entries that are not {wanted}. {TRUNCATED}")


def _check_count(found: int, declared: int) -> None:
    if found != declared:
        raise InputError(f"declares {declared:,} entries but holds {found:,}. {TRUNCATED}")


def _dense(values: Array, shape: tuple[int, int], mirror: int) -> Array:
    """Values run down the columns; symmetric storage has only the lower triangle."""
    size = shape[0]
    _check_count(len(values), size * (size + mirror) // 2 if mirror else size * shape[1])
    if not mirror:
        return values.reshape(shape[::-1]).T
    lower = np.zeros(shape)
    lower.T[np.triu_indices(size, int(mirror < 0))] = values.ravel()
    return lower + mirror * np.tril(lower, -1).T


def _sparse(positions: Array, values: Array, shape: tuple[int, int], mirror: int) -> sp.coo_matrix:
    inside = (positions >= 1) & (positions <= shape) & (positions == np.floor(positions))
    if not inside.all():
        row, column = positions[np.argmin(inside.all(axis=1))]
        raise InputError(
            f"has an entry at ({row:.15g}, {column:.15g}), which a {shape[0]} x {shape[1]} matrix lacks. "
            "Rows and columns count from 1: correct the entry or the sizes."
        )
    rows, columns = positions.T.astype(np.int32) - 1
    if mirror:
        if (rows > columns).any() and (rows < columns).any():
            raise InputError(
                "is marked as storing one triangle, but has entries on both sides of the diagonal. "
                "Mark it general, or keep one triangle."
            )
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, mirror * values[off])
    return sp.coo_matrix((values, (rows, columns)), shape=shape)
