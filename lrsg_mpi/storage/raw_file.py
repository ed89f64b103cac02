"""The bytes of a temporary file. Every failure becomes one message about the file that it will be."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from lrsg_mpi.arrays import Array
from lrsg_mpi.storage.files import cannot_write
from lrsg_mpi.text import PathLike


class ShieldedStream(io.FileIO):
    """Keeps a failed write from HDF5, which cannot close a file after one and may crash at exit."""

    failure: OSError | None = None

    @classmethod
    @contextmanager
    def opened(cls, temporary: PathLike, target: PathLike) -> Iterator["ShieldedStream"]:
        """The failure is raised when the block has ended."""
        try:
            with cls(temporary, "r+") as stream:
                try:
                    yield stream
                finally:
                    if stream.failure is not None:
                        raise stream.failure
        except OSError as error:
            raise cannot_write(target, error) from error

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


class RawFile:
    """Rows written at their place in a file that other processes write to as well. Opened on first use.

    Plain writes to separate pages need no locks, unlike MPI-IO on NFS, and they report a full disk.
    """

    def __init__(self, temporary: PathLike, target: PathLike) -> None:
        self._temporary, self._target = temporary, target
        self._descriptor: int | None = None

    def write_rows(self, offset: int, first_row: int, block: Array) -> None:
        """For a C-ordered block of the matrix whose row 0 is at the byte `offset`."""
        rest = block.reshape(-1).data.cast("B")
        position = offset + first_row * block[0].nbytes
        try:
            if self._descriptor is None:
                self._descriptor = os.open(self._temporary, os.O_WRONLY)
            while len(rest):
                count = os.pwrite(self._descriptor, rest, position)
                rest, position = rest[count:], position + count
        except OSError as error:
            raise cannot_write(self._target, error) from error

    def finish(self) -> None:
        """Get the rows to the disk. Only then do network file systems report that it is full."""
        try:
            if self._descriptor is not None:
                os.fsync(self._descriptor)
        except OSError as error:
            raise cannot_write(self._target, error) from error

    def close(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                os.close(self._descriptor)
            self._descriptor = None
