"""The chaos polynomials at given values of the variables, in the user's units."""

from collections.abc import Iterator

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.results.parameters import germs
from lrsg_mpi.results.row_blocks import blocks
from lrsg_mpi.stochastic.chaos import Chaos

_GERM_ROWS = 4096  # converted at a time: it takes a call for each variable


def _products(table: Array, slots: Array) -> Array:
    products = table[slots[:, 0]]
    for column in slots.T[1:]:
        products *= table[column]
    return products


class Surrogate:
    """Evaluates expansions in any set of chaos polynomials, at a cost that follows the degrees in use.

    Each polynomial is a product of rows of a table. Its row 0 is 1, and then come layers: the polynomials
    of degree 1, of degree 2 ... of those variables that reach the degree.
    """

    def __init__(self, chaos: Chaos) -> None:
        highest = chaos.indices.max(axis=0, initial=0)
        self._columns = np.argsort(-highest, kind="stable")[: np.count_nonzero(highest)]
        self._variables = [chaos.variables[column] for column in self._columns]
        degrees = highest[self._columns].tolist()
        self._widths = [sum(degree > k for degree in degrees) for k in range(max(degrees, default=0))]
        self._starts = np.cumsum([1, *self._widths])
        self._diagonal, self._neighbour = np.ones((2, len(self._widths), len(degrees), 1))
        for place, (variable, degree) in enumerate(zip(self._variables, degrees, strict=True)):
            diagonal, neighbour = variable.distribution.recurrence(degree)
            self._diagonal[:degree, place, 0], self._neighbour[:degree, place, 0] = diagonal[:-1], neighbour
        self._slots = self._table_rows_of(chaos.indices[:, self._columns])

    def _table_rows_of(self, indices: Array) -> Array:
        rows, columns = np.nonzero(indices)
        position = np.arange(len(rows)) - np.searchsorted(rows, rows)
        slots = np.zeros((len(indices), max(2, position.max(initial=0) + 1)), dtype=np.intp)
        slots[rows, position] = self._starts[indices[rows, columns] - 1] + columns
        return slots

    def _table(self, xi: Array) -> Array:
        """A column for each column of germs."""
        table = np.empty((self._starts[-1], xi.shape[1]))
        table[0] = 1
        before = last = table[:1]
        for k, width in enumerate(self._widths):
            layer = table[self._starts[k] : self._starts[k + 1]]
            np.subtract(xi[:width], self._diagonal[k, :width], out=layer)
            if k:
                layer *= last[:width]
                layer -= self._neighbour[k - 1, :width] * before[:width]
            layer /= self._neighbour[k, :width]
            before, last = last, layer
        return table

    def _tables(self, rows: Array, sample_bytes: int) -> Iterator[tuple[slice, Array]]:
        # A high degree takes a call for each layer, which only a long block repays.
        least = 32 + 4 * len(self._widths)
        for start in range(0, len(rows), _GERM_ROWS):
            xi = germs(self._variables, rows[start : start + _GERM_ROWS, self._columns]).T
            for part in blocks(xi.shape[1], sample_bytes, least):
                table = self._table(xi[:, part])
                yield slice(start + part.start, start + part.start + table.shape[1]), table

    def project(self, z: Array, rows: Array) -> Array:
        """The expansions in the columns of z at each parameter row: samples x columns."""
        values = np.empty((len(rows), z.shape[1]))
        for part, table in self._tables(rows, 16 * len(z)):
            values[part] = _products(table, self._slots).T @ z
        return values

    def polynomials(self, rows: Array) -> Array:
        """All of them at a few parameter rows: polynomials x samples."""
        return _products(self._table(germs(self._variables, rows[:, self._columns]).T), self._slots)

    def averages(self, values: Array, rows: Array) -> Array:
        """For each polynomial, the mean over the rows of its product with `values`."""
        sums = np.zeros(len(self._slots))
        for part, table in self._tables(rows, 16 * len(sums)):
            sums += _products(table, self._slots) @ values[part]
        return sums / len(rows)

    def scalar(self, coefficients: Array, rows: Array) -> Array:
        """One expansion at each parameter row.

        One step of Horner's scheme: a matrix product sums over each polynomial's first factor, so only the
        far fewer products of the remaining factors are formed. That pays unless the set is sparse.
        """
        tails, tail_of = np.unique(self._slots[:, 1:], axis=0, return_inverse=True)
        if len(tails) * self._starts[-1] > 30 * len(coefficients):
            return self.project(coefficients[:, None], rows)[:, 0]
        weights = np.zeros((len(tails), self._starts[-1]))
        weights[tail_of.ravel(), self._slots[:, 0]] = coefficients
        values = np.empty(len(rows))
        for part, table in self._tables(rows, 8 * len(weights) + 4 * self._starts[-1]):
            values[part] = np.einsum("ij,ij->j", weights @ table, _products(table, tails))
        return values
