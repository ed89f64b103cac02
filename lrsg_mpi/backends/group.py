"""The processes that share a solve. This base class is the group of one."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError

Value = TypeVar("Value")


def as_json(value: Any, *, sort_keys: bool = False) -> str:
    """NumPy's numbers count as Python's: which of the two a function returns depends on NumPy's version."""
    return json.dumps(value, sort_keys=sort_keys, default=np.generic.item)


class Group:
    """Collective operations: every process calls them in the same order.

    Results that all processes receive are equal to the last bit, so decisions taken from them agree.
    """

    rank = 0
    size = 1

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def sum(self, values: Array) -> Array:
        """The sum over processes, in double precision."""
        return np.array(values, dtype=np.float64)

    def max(self, value: float) -> float:
        return float(value)

    def broadcast(self, array: Array | None) -> Array:
        """Rank 0's array; the other processes pass `None`."""
        return np.asarray(array)

    def allgather(self, value: Any) -> list[Any]:
        """Every process's value, which must be small and fit for JSON."""
        return [value]

    def send(self, array: Array, destination: int) -> None:
        """Not collective: pairs with `receive` on `destination`."""
        raise RuntimeError("a group of one has no other process")

    def receive(self, source: int) -> Array:
        raise RuntimeError("a group of one has no other process")

    def exchange(self, parts: Sequence[Array]) -> list[Array]:
        """Send `parts[p]` to process p and return what each sent here. All share dtype and trailing shape."""
        return list(parts)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run work without communication; if it fails on any process, raise on all."""
        yield

    def any(self, holds: object) -> bool:
        return bool(self.max(bool(holds)))

    def total(self, value: Any) -> float:
        return float(self.sum(np.array([value]))[0])

    def decide(self, compute: Callable[[], Sequence[Array]]) -> list[Array]:
        """Run `compute` on rank 0 alone and give its arrays, or its error, to all."""
        arrays: Sequence[Array] = ()
        with self.together():
            if self.is_root:
                arrays = compute()
        count = int(self.broadcast(np.array(len(arrays))))
        return [self.broadcast(np.asarray(arrays[i]) if self.is_root else None) for i in range(count)]

    def from_root(self, read: Callable[[], Value]) -> Value:
        """Run `read` on rank 0 alone and give its value, which must be fit for JSON, or its error, to all.

        Hosts share neither an environment nor a disk, so every setting and input file is read this way.
        """
        (text,) = self.decide(lambda: [np.frombuffer(as_json(read()).encode(), dtype=np.uint8)])
        return json.loads(text.tobytes())

    def require_same(self, value: Any, what: str, remedy: str) -> None:
        """Refuse, on all processes, unless `value`, which must be fit for JSON, is the same on each."""
        mine = as_json(value, sort_keys=True)
        first = self.from_root(lambda: mine)
        with self.together():
            if mine != first:
                raise InputError(f"Processes 0 and {self.rank} differ in {what}. {remedy}")

    def gather(self, array: Array) -> list[Array]:
        """Every process's array on rank 0; an empty list elsewhere."""
        if self.is_root:
            return [array, *(self.receive(source) for source in range(1, self.size))]
        self.send(array, 0)
        return []

    def scatter(self, part_of: Callable[[int], Array]) -> Array:
        """Give process p the array `part_of(p)`, which rank 0 builds one at a time."""
        if not self.is_root:
            return self.receive(0)
        for destination in range(1, self.size):
            self.send(part_of(destination), destination)
        return part_of(0)

    def offsets(self, count: int) -> Array:
        """Where each process's `count` items start in a common numbering, then their total."""
        return np.cumsum([0, *self.allgather(int(count))])

    def share(self, count: int) -> range:
        """This process's part when `count` items are split evenly. Not collective."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)
