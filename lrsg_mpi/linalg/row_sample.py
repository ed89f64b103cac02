"""A few rows that stand for all of a block, where an estimate will do."""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array


@dataclass
class RowSample:
    """Sums of squares over `rows`, each row times its `scale`, estimate those over all rows without bias."""

    rows: Array
    scales: Array

    @classmethod
    def draw(cls, squares: Array, count: int) -> "RowSample":
        """About `count` rows: half drawn in proportion to `squares`, half evenly. All, if there are few."""
        total = squares.sum(dtype=np.float64)
        if len(squares) <= 2 * count or not 0 < total < np.inf:
            return cls(np.arange(len(squares)), np.ones(len(squares)))
        expected = squares * (0.5 * count / total) + 0.5 * count / len(squares)
        ends = np.cumsum(expected, dtype=np.float64)
        places = (np.arange(count) + np.random.default_rng(0).random(count)) * (ends[-1] / count)
        rows, hits = np.unique(np.minimum(np.searchsorted(ends, places), len(ends) - 1), return_counts=True)
        return cls(rows, np.sqrt(hits / expected[rows]))

    def of(self, block: Array) -> Array:
        """The sampled rows of `block`, each times its scale."""
        return block[self.rows] * self.scales[:, None].astype(block.dtype)
