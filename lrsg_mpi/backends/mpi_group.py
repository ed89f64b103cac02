"""A group of MPI processes."""

import json
import math
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group, as_json
from lrsg_mpi.errors import InputError, NotDefinite

# MPI counts are 32-bit, so longer messages travel in pieces.
MESSAGE_BYTES = 2**30
_SHARED_ERRORS = (NotDefinite, InputError, MemoryError, OSError, ImportError, RuntimeError)


def _pieces(array: Array) -> list[Array]:
    flat = array.reshape(-1).view(np.uint8)
    return [flat[start : start + MESSAGE_BYTES] for start in range(0, flat.size, MESSAGE_BYTES)]


def _header(array: Array) -> Array:
    header = np.zeros(10, dtype=np.int64)
    header[: 2 + array.ndim] = (ord(array.dtype.char), array.ndim, *array.shape)
    return header


def _allocate(header: Array) -> Array:
    return np.empty(tuple(header[2 : 2 + header[1]]), dtype=chr(header[0]))


@cache
def _duplicate_key() -> int:
    return MPI.Comm.Create_keyval(delete_fn=lambda _comm, _key, duplicate: duplicate.Free())


def _private_duplicate(comm: Any) -> Any:
    """One duplicate per communicator, freed with it: our messages never meet the caller's."""
    if comm.Get_attr(_duplicate_key()) is None:
        comm.Set_attr(_duplicate_key(), comm.Dup())
    return comm.Get_attr(_duplicate_key())


class MpiGroup(Group):
    def __init__(self, comm: Any) -> None:
        self.comm = _private_duplicate(comm)
        self.rank = self.comm.Get_rank()
        self.size = self.comm.Get_size()

    def sum(self, values: Array) -> Array:
        mine = np.array(values, dtype=np.float64, order="C")
        total = np.empty_like(mine)
        # Allreduce may round differently on each process; a reduction and a broadcast cannot.
        for part, result in zip(_pieces(mine), _pieces(total), strict=True):
            self.comm.Reduce([part, MPI.DOUBLE], [result, MPI.DOUBLE], root=0)
            self.comm.Bcast(result, root=0)
        return total

    def max(self, value: float) -> float:
        mine = np.array([math.inf if math.isnan(value) else value], dtype=np.float64)
        self.comm.Allreduce(MPI.IN_PLACE, mine, op=MPI.MAX)
        return float(mine[0])

    def broadcast(self, array: Array | None) -> Array:
        shared = np.asarray(array if self.is_root else 0, order="C")
        header = _header(shared)
        self.comm.Bcast(header, root=0)
        if not self.is_root:
            shared = _allocate(header)
        for piece in _pieces(shared):
            self.comm.Bcast(piece if piece.flags.writeable else piece.copy(), root=0)
        return shared

    def allgather(self, value: Any) -> list[Any]:
        mine = np.frombuffer(f"{as_json(value)},".encode(), dtype=np.uint8)
        lengths = np.empty(self.size, dtype=np.int32)
        self.comm.Allgather(np.array([mine.size], dtype=np.int32), lengths)
        joined = np.empty(lengths.sum(), dtype=np.uint8)
        self.comm.Allgatherv(mine, [joined, lengths])
        return json.loads(b"[%b]" % joined[:-1].tobytes())

    def offsets(self, count: int) -> Array:
        counts = np.zeros(self.size + 1, dtype=np.int64)
        self.comm.Allgather(np.array([count], dtype=np.int64), counts[1:])
        return np.cumsum(counts)

    def send(self, array: Array, destination: int) -> None:
        array = np.asarray(array, order="C")
        for piece in (_header(array), *_pieces(array)):
            self.comm.Send(piece, destination)

    def receive(self, source: int) -> Array:
        header = _header(np.array(0))
        self.comm.Recv(header, source)
        array = _allocate(header)
        for piece in _pieces(array):
            self.comm.Recv(piece, source)
        return array

    def exchange(self, parts: Sequence[Array]) -> list[Array]:
        counts, lengths = (
            np.array([len(part) for part in parts], dtype=np.int64),
            np.empty(self.size, np.int64),
        )
        self.comm.Alltoall(counts, lengths)
        # Among thousands of processes most pairs have nothing to say, and must cost next to nothing.
        shape, dtype = parts[0].shape[1:], parts[0].dtype
        received = [np.empty((0, *shape), dtype=dtype)] * self.size
        requests = []
        for source in np.flatnonzero(lengths).tolist():
            received[source] = np.empty((lengths[source], *shape), dtype=dtype)
            requests += [self.comm.Irecv(piece, source, tag=1) for piece in _pieces(received[source])]
        outgoing = {other: np.ascontiguousarray(parts[other]) for other in np.flatnonzero(counts).tolist()}
        for destination, part in outgoing.items():
            requests += [self.comm.Isend(piece, destination, tag=1) for piece in _pieces(part)]
        MPI.Request.Waitall(requests)
        return received

    @contextmanager
    def together(self) -> Iterator[None]:
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        if not self.max(failure is not None):
            return
        kind = next((i for i, shared in enumerate(_SHARED_ERRORS) if isinstance(failure, shared)), None)
        if failure is None:
            report = None
        elif kind is None:
            report = [-1, f"{type(failure).__name__} on process {self.rank}: {failure}"]
        else:
            report = [kind, str(failure)]
        hosts, reports = zip(*self.allgather([socket.gethostname(), report]), strict=True)
        first = next(rank for rank, found in enumerate(reports) if found)
        if failure is not None and first == self.rank:
            raise failure
        kind, message = reports[first]
        if hosts[first] != hosts[0] and hosts[first] not in message:
            message = f"on {hosts[first]}: {message}"
        raise _SHARED_ERRORS[kind](message)
