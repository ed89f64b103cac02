"""Forms that are linear in a function given at the nodes, for many such functions at once.

A cell's integrals against the shape functions are formed once. Each function then costs only their sum.
"""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.assembly import Assembly
from lrsg_mpi.kernels.jit import kernel
from lrsg_mpi.kernels.lanes import LANES, fma, load, store, zeros


@dataclass(frozen=True)
class NodalForm:
    """`sum_q weights[c, q] test[c, q, i] (trial[c, q, j] . shapes[c, q, k]) functions[nodes[c, k]]`.

    `trial` and `shapes` end in an axis of components. The axes c and q of all three may have the length 1.
    """

    nodes: Array
    weights: Array
    test: Array
    trial: Array
    shapes: Array

    def add_to_matrices(self, assembly: Assembly, functions: Array, first: int) -> None:
        """Function l, a column of `functions` (nodes, count), adds to entry (i, j) of matrix first + l."""
        targets = np.empty((*self.nodes.shape, self.nodes.shape[1]), dtype=np.int64)
        pattern = assembly.indptr, assembly.columns, assembly.targets, assembly.space.rows.start
        _find_entries(*pattern, self.nodes, targets)
        self._add(targets, functions, first, assembly.values)

    def add_to_loads(self, loads: Array, functions: Array, first: int) -> None:
        """Function l adds to column first + l of `loads`, at node i. There is one trial function."""
        self._add(self.nodes[:, :, None].astype(np.int64), functions, first, loads)

    def _add(self, targets: Array, functions: Array, first: int, values: Array) -> None:
        parts = self.weights, self.test, self.trial, self.shapes, functions
        pairs = targets.shape[2] * self.nodes.shape[1]
        room = np.empty((self.weights.shape[1], pairs)), np.empty((1, pairs))
        arrays = (np.require(part, float, ["C", "W"]) for part in parts)
        _add_sums(self.nodes, targets, *arrays, *room, first, values)


@kernel
def _find_entries(
    indptr: Array, columns: Array, by_entry: Array, first_row: int, nodes: Array, targets: Array
) -> None:
    """The target of the entry of each pair of a cell's nodes, or -1."""
    cells, size = nodes.shape
    for cell in range(cells):
        for i in range(size):
            row = nodes[cell, i] - first_row
            is_own = 0 <= row < len(indptr) - 1
            start, stop = (indptr[row], indptr[row + 1]) if is_own else (indptr[0], indptr[0])
            for j in range(size):
                column, found = nodes[cell, j], -1
                for entry in range(start, stop):
                    found = entry if columns[entry] == column else found
                targets[cell, i, j] = by_entry[found] if found >= 0 else -1


@kernel
def _add_sums(
    nodes: Array, targets: Array, weights: Array, test: Array, trial: Array, shapes: Array, functions: Array,
    pairs: Array, integrals: Array, first: int, values: Array,
) -> None:  # fmt: skip
    (cells, places), size, trials = weights.shape, nodes.shape[1], targets.shape[2]
    for cell in range(cells):
        for place in range(places):
            left = trial[min(cell, len(trial) - 1), min(place, trial.shape[1] - 1)]
            right = shapes[min(cell, len(shapes) - 1), min(place, shapes.shape[1] - 1)]
            for j in range(trials):
                for k in range(size):
                    product = 0.0
                    for axis in range(right.shape[1]):
                        product += left[j, axis] * right[k, axis]
                    pairs[place, j * size + k] = weights[cell, place] * product
        own = test[min(cell, len(test) - 1)]
        for i in range(size):
            for pair in range(0, trials * size, LANES):
                total = zeros(pairs)
                for place in range(places):
                    total = fma(own[place, i], load(pairs, place, pair), total)
                store(integrals, 0, pair, total)
            for j in range(trials):
                target = targets[cell, i, j]
                if target < 0:
                    continue
                for column in range(0, functions.shape[1], LANES):
                    total = load(values, target, first + column)
                    for k in range(size):
                        total = fma(
                            integrals[0, j * size + k], load(functions, nodes[cell, k], column), total
                        )
                    store(values, target, first + column, total)
