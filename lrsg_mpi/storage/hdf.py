"""HDF5 files whose rows are spread over processes. Only rank 0 calls HDF5, so a serial h5py does.

HDF5 gets Python file objects rather than names. It then takes no locks, which many cluster file systems lack.
Metadata has checksums and strings have fixed lengths: a damaged variable-length one can make HDF5 hang.
"""

import io
import json
import os
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lrsg_mpi import __version__
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.storage.files import check_writable, replacing
from lrsg_mpi.storage.hdf_layout import image_without, reserve, writing
from lrsg_mpi.storage.raw_file import RawFile
from lrsg_mpi.storage.row_stream import page_bytes, stored_type, stream_rows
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

CHUNK_BYTES = 2**24  # of rows that a process holds at a time
# Below this many bytes of rows a process, opening the file everywhere costs more than sending them to rank 0.
PARALLEL_BYTES = 2**16
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DAMAGE = (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError)


class Rows(NamedTuple):
    """One process's rows of a matrix. Over all processes, `nodes` holds each of 0 .. total - 1 once."""

    values: Array
    nodes: Array
    total: int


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


def _write_rows(
    temporary: str, path: PathLike, group: Group, rows: Mapping[str, Rows], offsets: Mapping[str, int]
) -> dict[str, int]:
    """Fill the reserved datasets, and return their checksums. Collective."""
    size = sum(stored_type(values).itemsize * total * values.shape[1] for values, _, total in rows.values())
    # The temporary's name is random, so a host that finds it shares rank 0's file system.
    everywhere = size >= PARALLEL_BYTES * group.size and not group.any(not os.access(temporary, os.W_OK))
    checksums = {}
    with closing(RawFile(temporary, path)) as raw:
        for name, (values, nodes, total) in rows.items():
            write = partial(raw.write_rows, offsets[name])
            checksums[name] = stream_rows(
                group, values, nodes, total, CHUNK_BYTES, write, everywhere=everywhere
            )
        with group.together():
            raw.finish()
    return checksums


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
    each gets its `checksum` as the attribute `crc32`. Rank 0 only reserves their room, and all processes
    write into it. Where some host does not see the file, the rows pass through rank 0.
    """
    page = page_bytes(group)
    with ExitStack() as stack:

        def lay_out() -> tuple[str, dict[str, int]]:
            temporary = stack.enter_context(replacing(path, force))
            with writing(temporary, path, "w", alignment_threshold=page, alignment_interval=page) as file:
                file.attrs.update(format=np.bytes_(f"lrsg-mpi {kind}"), format_version=version)
                file.attrs["written_by"] = np.bytes_(__version__)
                fill(file)
                return str(temporary), {
                    name: reserve(file, name, (total, values.shape[1]), stored_type(values))
                    for name, (values, _, total) in rows.items()
                }

        temporary, offsets = group.from_root(lay_out)
        checksums = _write_rows(temporary, path, group, rows, offsets)
        with group.together():
            if group.is_root:
                with writing(Path(temporary), path, "r+") as file:
                    for name, crc in checksums.items():
                        file[name].attrs.modify("crc32", crc)
                stack.close()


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
            return [image_without(file, spread)]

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
