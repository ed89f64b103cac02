"""The entries of all K_l on one pattern, which take most of a solve's memory."""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array


@dataclass(frozen=True, eq=False)
class TermValues:
    """Entry e of K_l is `table[places[e], l]`. In symmetric matrices, (i, j) and (j, i) may share a place."""

    table: Array  # C order
    places: Array  # unsigned

    @classmethod
    def of(cls, values: Array) -> "TermValues":
        """From an array (entries, terms), which it shares."""
        return cls(values, np.arange(len(values), dtype=np.uint32))

    @property
    def terms(self) -> int:
        return int(self.table.shape[1])

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + self.places.nbytes

    def at(self, entries: Array | slice | int = slice(None)) -> Array:
        """All terms of these entries, by default of all: a copy."""
        return np.take(self.table, self.places[entries], axis=0)

    def term(self, number: int) -> Array:
        """The entries of one K_l."""
        return self.table[:, number][self.places]

    def combination(self, weights: Array) -> Array:
        """The entries of `sum_l weights[l] K_l`."""
        used = np.flatnonzero(weights)
        sums = self.table[:, used[0]] * weights[used[0]] if len(used) == 1 else self.table @ weights
        return sums[self.places]
