"""What the readers of mesh files share: turning text into numbers, and saying where that failed."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.text import printable

AGAIN = "Save or copy the mesh again."


@contextmanager
def reading(part: str) -> Iterator[None]:
    """Blame this part of the file for data that does not have the form its format prescribes."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, OSError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        cause = "it is incomplete" if isinstance(error, IndexError) else cause
        raise InputError(printable(f"Its {part[:100]} cannot be read: {cause[:200]}. {AGAIN}")) from None


def optional_package(name: str, needed_for: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{needed_for} needs the package {name.partition('.')[0]}. "
            "Install it with: pip install 'lrsg-mpi[meshes]'"
        ) from None


def numbers_in(text: bytes | str, *, whole: bool = False) -> Array:
    """The numbers between white space."""
    dtype = np.int64 if whole else np.float64
    if not text or text.isspace():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("error", DeprecationWarning)  # how NumPy 1 reports a stray word
        try:
            return np.fromstring(text, dtype=dtype, sep=" ")
        except (DeprecationWarning, ValueError):
            raise ValueError(f"it holds something other than {'whole ' * whole}numbers") from None


def whole_numbers(values: Array) -> Array:
    """Some programs store node numbers as reals."""
    if values.dtype.kind not in "iu" and not (
        values.dtype.kind == "f" and ((np.abs(values) < 2.0**53) & (values == np.rint(values))).all()
    ):
        raise ValueError("it holds something other than whole numbers")
    return values.astype(np.int64, copy=False)


def counted(values: Array, count: int) -> Array:
    if values.size != count:
        raise ValueError(f"it has {values.size:,} values in place of {count:,}")
    return values


def leading_alike(values: Array, width: int, header: slice) -> Array:
    """The leading rows of `width` numbers that share the first one's header."""
    if not 0 < width <= len(values):
        raise ValueError("it has too few numbers")
    rows = values[: len(values) // width * width].reshape(-1, width)
    end = 1
    while end < len(rows):
        same = (rows[end : 4 * end, header] == rows[0, header]).all(axis=1)
        if not same.all():
            return rows[: end + same.argmin()]
        end *= 4
    return rows


class Numbering:
    """A file's own numbers of its nodes or cells, which may have gaps and any order."""

    def __init__(self, numbers: Array, kind: str) -> None:
        self._kind = kind
        self._order = np.argsort(numbers, kind="stable").astype(np.int32)
        self._sorted = numbers[self._order]
        repeated = self._sorted[1:][self._sorted[1:] == self._sorted[:-1]]
        if len(repeated):
            raise InputError(f"It has two {kind}s with the number {repeated[0]}. {AGAIN}")

    def find(self, numbers: Array) -> Array:
        """The position in the file of each, or -1."""
        known = self._sorted
        if not len(known):
            return np.full(numbers.shape, -1)
        if int(known[-1]) - int(known[0]) == len(known) - 1:
            places, found = numbers - known[0], (numbers >= known[0]) & (numbers <= known[-1])
        else:
            places = np.searchsorted(known[:-1], numbers)
            found = known[places] == numbers
        return np.where(found, np.take(self._order, places, mode="clip"), -1)

    def positions(self, numbers: Array, user: str) -> Array:
        positions = self.find(numbers)
        if (positions < 0).any():
            missing = numbers[positions < 0][0]
            raise InputError(
                f"{user} refers to {self._kind} {missing}, which the file does not have. {AGAIN}"
            )
        return positions

    def between(self, first: int, last: int, step: int = 1) -> Array:
        """The numbers in use within a range, which may be far longer."""
        inside = self._sorted[(self._sorted >= first) & (self._sorted <= last)]
        return inside[(inside - first) % step == 0]
