"""Putting a spread matrix in the order of its rows, for a file.

In each round, every process assembles, checks and checksums one chunk. It writes that chunk itself, or
sends it to rank 0.
"""

import math
import mmap
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group

_CRC_POLYNOMIAL = 0xEDB88320  # bits reversed, as zlib keeps them: bit 31 is x^0


def _multiply(a: int, b: int) -> int:
    """The product of two polynomials, modulo that of CRC-32."""
    product = 0
    for bit in reversed(range(32)):
        product ^= b * (a >> bit & 1)
        b = b >> 1 ^ _CRC_POLYNOMIAL * (b & 1)
    return product


def joined_crc(first: int, second: int, second_bytes: int) -> int:
    """The CRC-32 of two strings in a row, from that of each: `first * x^(8 second_bytes) + second`."""
    power = 1 << 23  # x^8
    while second_bytes:
        if second_bytes & 1:
            first = _multiply(first, power)
        power, second_bytes = _multiply(power, power), second_bytes >> 1
    return first ^ second


def _assemble(nodes: list[Array], values: list[Array], start: int, stop: int) -> Array:
    joined, wanted = np.concatenate(nodes), np.arange(start, stop)
    if np.array_equal(joined, wanted):
        filled = [part for part in values if len(part)]
        return filled[0] if len(filled) == 1 else np.concatenate(values)
    if not np.array_equal(np.sort(joined), wanted):
        raise RuntimeError(f"the processes do not hold each of rows {start} to {stop - 1} exactly once")
    block = np.empty((stop - start, values[0].shape[1]), dtype=values[0].dtype)
    for where, part in zip(nodes, values, strict=True):
        block[where - start] = part
    return block


def stored_type(values: Array) -> np.dtype[Any]:
    """Node numbers are stored in 32 bits, and all else as doubles."""
    return np.dtype("<i4" if values.dtype == np.int32 else "<f8")


def page_bytes(group: Group) -> int:
    """The largest page of any host. Collective."""
    return int(group.max(mmap.PAGESIZE))


def _write_on_root(
    group: Group, block: Array, starts: list[int], write: Callable[[int, Array], None]
) -> None:
    failure: Exception | None = None
    if group.is_root:
        for source in range(group.size):
            block = group.receive(source) if source else block
            try:
                if failure is None and len(block):
                    write(starts[source], block)
            except Exception as error:  # the other senders must still be released
                failure = error
    else:
        group.send(block, 0)
    with group.together():
        if failure is not None:
            raise failure


def stream_rows(
    group: Group,
    values: Array,
    nodes: Array,
    total: int,
    chunk_bytes: int,
    write: Callable[[int, Array], None],
    *,
    everywhere: bool = False,
) -> int:
    """Call `write(first row, block)` for each chunk, and return the rows' CRC-32. Collective.

    Over all processes, `nodes` holds each of 0 .. total - 1 once. Rank 0 makes all calls, unless
    `everywhere`: then each process makes its share of them, and chunks start at whole pages.
    """
    dtype = stored_type(values)
    row_bytes = dtype.itemsize * values.shape[1]
    height = max(1, min(chunk_bytes // max(row_bytes, 8), -(-total // group.size)))
    if everywhere:  # hosts cache a network file by pages, and two that wrote to one could undo each other
        rows_to_page_end = page_bytes(group) // math.gcd(page_bytes(group), row_bytes)
        height = -(-height // rows_to_page_end) * rows_to_page_end
    order = np.argsort(nodes, kind="stable")
    ascending = nodes[order].astype(np.int64)
    shares = 0
    for first in range(0, total, height * group.size):
        bounds = np.minimum(first + height * np.arange(group.size + 1), total)
        cuts = np.searchsorted(ascending, bounds)
        mine, inner = slice(cuts[0], cuts[-1]), cuts[1:-1] - cuts[0]
        where = group.exchange(np.split(ascending[mine], inner))
        parts = group.exchange(np.split(np.asarray(values[order[mine]], dtype=dtype), inner))
        start, stop = bounds[group.rank : group.rank + 2].tolist()
        with group.together():
            block = np.ascontiguousarray(_assemble(where, parts, start, stop))
            # A checksum is linear, so each chunk's share is its own, moved past the rows that follow.
            shares ^= joined_crc(zlib.crc32(block.reshape(-1).data), 0, (total - stop) * row_bytes)
            if everywhere and len(block):
                write(start, block)
        del parts
        if not everywhere:
            _write_on_root(group, block, bounds.tolist(), write)
    return int(np.bitwise_xor.reduce(group.allgather(shares)))
