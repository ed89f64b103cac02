"""HDF5 files whose rows are spread over processes. Only rank 0 touches the file, so a serial h5py does.

HDF5 gets Python file objects rather than names. It then takes no locks, which many cluster file systems lack.
Metadata has checksums and strings have fixed lengths: a damaged variable-length one can make HDF5 hang.
"""

import io
import json
import os
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lrsg_mpi import __version__
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.storage.files import cannot_write, check_writable, replacing
from lrsg_mpi.storage.row_stream import stream_rows
from lrsg_mpi.text import PathLike

__all__ = [
    "Rows",
    "check_writable",
    "checksum",
    "read_json",
    "read_rows",
    "reading",
    "reading_together",
    "write_file",
    "write_json",
]

CHUNK_BYTES = 2**24  # of rows that pass through rank 0 at a time
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DAMAGE = (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError)


class Rows(NamedTuple):
    """One process's rows of a matrix. Over all processes, `nodes` holds each of 0 .. total - 1 once."""

    values: Array
    nodes: Array
    total: int


class _Stream(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one and may crash at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
        return size or 0


def _chunks(nodes: Array, total: int, width: int) -> Iterator[tuple[int, int, Array]]:
    """Each chunk's first and last-plus-one row, and the positions in `nodes` that fall into it."""
    step = max(1, CHUNK_BYTES // (8 * max(width, 1)))
    order = np.argsort(nodes, kind="stable")
    starts = np.arange(0, total + step, step)
    cuts = np.searchsorted(nodes[order], starts)
    for chunk, start in enumerate(starts[:-1].tolist()):
        yield start, min(start + step, total), order[cuts[chunk] : cuts[chunk + 1]]


def checksum(matrix: Any, crc: int = 0) -> int:
    """The CRC-32 of an array's or dataset's rows as little-endian doubles, continuing from `crc`."""
    for start, stop, _ in _chunks(np.empty(0), *matrix.shape):
        crc = zlib.crc32(np.ascontiguousarray(matrix[start:stop], dtype="<f8").data, crc)
    return crc


def _to_root(group: Group, array: Array) -> list[Array]:
    return group.exchange([array, *[array[:0]] * (group.size - 1)])


def _write_block(file: Any, name: str, start: int, block: Array) -> None:
    file[name][start : start + len(block)] = block


def write_file(
    path: PathLike,
    group: Group,
    *,
    kind: str,
    version: int,
    fill: Callable[[Any], None],
    rows: Mapping[str, Rows],
    force: bool,
) -> None:
    """Write atomically, or raise on all processes and leave an earlier file as it was. Collective.

    Rank 0 calls `fill` with the h5py file; `fill` must not communicate. `rows` are the spread datasets;
    each gets its `checksum` as the attribute `crc32`.
    """
    file: Any = None
    stream: Any = None

    @contextmanager
    def step() -> Iterator[None]:
        with group.together():
            try:
                yield
            finally:
                if stream is not None and stream.failure is not None:
                    raise cannot_write(path, stream.failure) from stream.failure

    with ExitStack() as outer, ExitStack() as inner:
        with step():
            if group.is_root:
                import h5py

                stream = inner.enter_context(_Stream(outer.enter_context(replacing(path, force)), "r+"))
                file = inner.enter_context(h5py.File(stream, "w", libver=("v108", "v108")))
                file.attrs.update(format=np.bytes_(f"lrsg-mpi {kind}"), format_version=version)
                file.attrs["written_by"] = np.bytes_(__version__)
                fill(file)
                for name, (values, _, total) in rows.items():
                    file.create_dataset(name, (total, values.shape[1]), dtype="<f8").attrs["crc32"] = 0
        for name, (values, nodes, total) in rows.items():
            write = partial(_write_block, file, name)
            crc = stream_rows(group, values, nodes, total, CHUNK_BYTES, write, step)
            with step():
                if group.is_root:
                    file[name].attrs.modify("crc32", crc)
        with step():
            try:
                inner.close()
            except OSError as error:  # network file systems report a full disk only on closing
                raise cannot_write(path, error) from error
        with step():
            outer.close()


@contextmanager
def _blaming(path: PathLike) -> Iterator[None]:
    """Turn whatever goes wrong while a file is read into one message."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        fault = "truncated" if "truncated" in str(error) else "damaged"
        detail = str(error.args[0] if isinstance(error, KeyError) else error).partition("\n")[0][:200]
        raise InputError(
            f"{os.fspath(path)} is {fault} ({detail}). Copy it again, or repeat the run that wrote it."
        ) from error


@contextmanager
def _opened(path: PathLike) -> Iterator[Any]:
    import h5py

    name = os.fspath(path)
    with ExitStack() as stack:
        if os.path.exists(name) and not os.path.isfile(name):
            raise InputError(f"{name} is not a regular file. Name a file that `lrsg solve` wrote.")
        try:
            stream = stack.enter_context(open(name, "rb"))
            start = stream.read(len(_SIGNATURE))
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error.strerror}. Check the path.") from error
        if start != _SIGNATURE:
            fault = "not an HDF5 file" if start else "empty"
            raise InputError(f"{name} is {fault}. Name a file that `lrsg solve` wrote.")
        with _blaming(path):
            file = stack.enter_context(h5py.File(stream, "r"))
        yield file


@contextmanager
def reading(path: PathLike, kind: str, version: int) -> Iterator[Any]:
    """The open h5py file, if it is a `kind` of at most this format version. Not collective.

    A missing key, or a `ValueError` in the block, becomes an `InputError` that calls the file damaged.
    """
    name = os.fspath(path)
    with _opened(path) as file, _blaming(path):
        mark = file.attrs.get("format", "")
        found = mark.decode(errors="replace") if isinstance(mark, bytes) else str(mark)
        if found != f"lrsg-mpi {kind}":
            ours = found.startswith("lrsg-mpi ")
            what = f"a {found[9:40]} file" if ours else "an HDF5 file of another program"
            raise InputError(f"{name} is {what}. Name a {kind} file that `lrsg solve` wrote.")
        if int(file.attrs["format_version"]) > version:
            raise InputError(
                f"{name} has format version {int(file.attrs['format_version'])}, newer than the "
                f"version {version} that lrsg-mpi {__version__} reads. Upgrade lrsg-mpi."
            )
        yield file


def _image_without(file: Any, spread: Collection[str]) -> Array:
    """The bytes of a copy of `file` in which the datasets `spread` have their shapes but take no room."""
    import h5py

    def copy(name: str, item: Any) -> None:
        if isinstance(item, h5py.Group):
            made = image.create_group(name)
        elif name in spread:
            made = image.create_dataset(name, item.shape, item.dtype)
        else:
            made = image.create_dataset(name, data=item[()], dtype=item.dtype)
        made.attrs.update(item.attrs)

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as image:
        image.attrs.update(file.attrs)
        file.visititems(copy)
    return np.frombuffer(buffer.getbuffer(), dtype=np.uint8)


@contextmanager
def reading_together(
    path: PathLike, kind: str, version: int, group: Group, *, spread: Collection[str] = ()
) -> Iterator[Any]:
    """`reading` on all processes, of which only rank 0 needs to see the file. Collective.

    The others get a copy in memory, without the values of the datasets `spread`: `read_rows` fetches those.
    The block must not communicate, and its errors are raised on all processes.
    """
    import h5py

    def image() -> list[Array]:
        with reading(path, kind, version) as file:
            return [_image_without(file, spread)]

    copies = group.decide(image) if group.size > 1 else []
    with group.together(), _blaming(path):
        opened = reading(path, kind, version) if group.is_root else h5py.File(io.BytesIO(copies[0].data))
        del copies
        with opened as file:
            yield file


def read_rows(path: PathLike, name: str, nodes: Array, group: Group) -> Array:
    """The rows `nodes` of a two-dimensional dataset, for each process its own. Collective."""
    dataset: Any = None
    shape = None
    with ExitStack() as stack:
        with group.together(), _blaming(path):
            if group.is_root:
                dataset = stack.enter_context(_opened(path))[name]
                total, width = dataset.shape
                shape = np.array([total, width])
        total, width = group.broadcast(shape).tolist()
        with group.together(), _blaming(path):
            if len(nodes) and (nodes.min() < 0 or nodes.max() >= total):
                raise ValueError(f"{name} has {total} rows, too few for its problem")
            values = np.empty((len(nodes), width))
        for start, stop, mine in _chunks(nodes, total, width):
            requests = _to_root(group, nodes[mine].astype(np.int64) - start)
            with group.together(), _blaming(path):
                block = np.asarray(dataset[start:stop], dtype=np.float64) if group.is_root else values[:0]
                replies = [block[request] for request in requests]
            values[mine] = group.exchange(replies)[0]
    return values


def write_json(file: Any, name: str, value: Any) -> None:
    text = json.dumps(value).encode()
    file[name] = np.bytes_(text)
    file[name].attrs["crc32"] = zlib.crc32(text)


def read_json(file: Any, name: str) -> Any:
    text = bytes(file[name][()])
    if file[name].attrs.get("crc32") not in (None, zlib.crc32(text)):
        raise ValueError(f"/{name} fails its checksum")
    return json.loads(text)
