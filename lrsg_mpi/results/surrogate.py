"""The chaos polynomials at given values of the variables, in the user's units."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError
from lrsg_mpi.results.row_blocks import blocks
from lrsg_mpi.stochastic.chaos import Chaos

MAX_SAMPLES = 10**9
_DRAWN_VALUES = 2**18


def require_chaos(chaos: Chaos | None, what: str) -> Chaos:
    if chaos is None:
        raise InputError(
            f"{what} needs the random variables, which a system with its own G matrices does not name. "
            "Leave out G and g and give a degree, or work with the factors Y and Z."
        )
    return chaos


def draw(chaos: Chaos, count: int, seed: int) -> Iterator[Array]:
    """`count` independent parameter rows, in blocks. A larger count extends the same sequence."""
    count = whole_number("The number of samples", count, 1, MAX_SAMPLES)
    generator = np.random.default_rng(whole_number("The seed", seed, 0))
    step = max(1, _DRAWN_VALUES // max(len(chaos.variables), 1))

    def block(size: int) -> Array:
        # Not 0, which an unbounded distribution would turn into an infinite value.
        columns = np.maximum(generator.random((size, len(chaos.variables))).T, 2.0**-54, order="C")
        for column, variable in zip(columns, chaos.variables, strict=True):
            column[:] = variable.distribution.quantile(column)
        return columns.T

    return (block(min(step, count - start)) for start in range(0, count, step))


def parameter_rows(chaos: Chaos, parameters: Any) -> Array:
    """A user's parameters as an array with the variables along its last axis. Warns of extrapolation."""
    names = [variable.name for variable in chaos.variables]
    wanted = f"one number for each of the {len(names)} variables ({', '.join(names)})"
    if isinstance(parameters, Mapping) and set(parameters) != set(names):
        raise InputError(f"The parameters name {', '.join(map(str, parameters))}. Give {wanted}.")
    try:
        if isinstance(parameters, Mapping):
            columns = np.broadcast_arrays(*(parameters[name] for name in names))
            parameters = np.stack(columns, axis=-1) if names else []
        rows = np.asarray(parameters).astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The parameters are not an array of real numbers. Give rows of {wanted}."
        ) from error
    if rows.ndim not in (1, 2) or rows.shape[-1] != len(names):
        raise InputError(f"The parameters have the shape {rows.shape}. Give rows of {wanted}.")
    if not np.isfinite(rows).all():
        raise InputError("The parameters hold a value that is not finite. Remove that row.")
    for message in range_warnings(chaos, np.atleast_2d(rows)):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return rows


def range_warnings(chaos: Chaos, rows: Array) -> list[str]:
    """A message for each variable with values where the polynomials were not fitted."""
    messages = []
    for column, variable in zip(rows.T, chaos.variables, strict=True):
        law = variable.distribution
        low, high = law.support
        # An unbounded variable has no range, but a value this far out is a slip, such as a wrong unit.
        low = low if np.isfinite(low) else law.expectation - 8 * law.deviation
        high = high if np.isfinite(high) else law.expectation + 8 * law.deviation
        slack = 1e-6 * law.deviation
        outside = column[(column < low - slack) | (column > high + slack)]
        if len(outside):
            messages.append(
                f"{variable.name} lies outside its range [{low:g}, {high:g}] in {len(outside)} of "
                f"{len(column)} rows, first with {outside[0]:g}. The surrogate extrapolates there."
            )
    return messages


def _slots(indices: Array) -> Array:
    """For each multi-index, the rows of `Surrogate._table` whose product is its polynomial."""
    variables = indices.shape[1]
    rows, columns = np.nonzero(indices)
    position = np.arange(len(rows)) - np.searchsorted(rows, rows)
    slots = np.zeros((len(indices), max(2, position.max(initial=0) + 1)), dtype=np.intp)
    slots[rows, position] = 1 + (indices[rows, columns].astype(np.intp) - 1) * variables + columns
    return slots


def _products(table: Array, slots: Array) -> Array:
    products = table[slots[:, 0]]
    for column in slots.T[1:]:
        products *= table[column]
    return products


class Surrogate:
    """Evaluates expansions in one chaos basis."""

    def __init__(self, chaos: Chaos) -> None:
        laws = [variable.distribution for variable in chaos.variables]
        self._degree = max(1, chaos.degree)
        self._centre = np.array([law.expectation for law in laws])[:, None]
        self._scale = np.array([law.deviation for law in laws])[:, None]
        self._diagonal, self._neighbour = np.empty((2, self._degree, len(laws), 1))
        for column, law in enumerate(laws):
            diagonal, neighbour = law.recurrence(self._degree)
            self._diagonal[:, column, 0], self._neighbour[:, column, 0] = diagonal[:-1], neighbour
        self._slots = _slots(chaos.indices)
        self._tails, tail_of = np.unique(self._slots[:, 1:], axis=0, return_inverse=True)
        self._tail_of = tail_of.ravel()
        self._table_rows = 1 + self._degree * len(laws)

    def _table(self, rows: Array) -> Array:
        """Ones, then each variable's polynomial of degree 1, of degree 2 ...; a column per sample."""
        xi = (rows.T - self._centre) / self._scale
        table = np.empty((self._table_rows, len(rows)))
        table[0] = 1
        layers = table[1:].reshape(self._degree, *xi.shape)
        for k, layer in enumerate(layers):
            np.subtract(xi, self._diagonal[k], out=layer)
            if k:
                layer *= layers[k - 1]
                layer -= self._neighbour[k - 1] * (layers[k - 2] if k > 1 else 1.0)
            layer /= self._neighbour[k]
        return table

    def project(self, z: Array, rows: Array) -> Array:
        """The expansions in the columns of z at each parameter row: samples x columns."""
        values = np.empty((len(rows), z.shape[1]))
        for part in blocks(len(rows), 16 * len(z), 16):
            values[part] = _products(self._table(rows[part]), self._slots).T @ z
        return values

    def scalar(self, coefficients: Array, rows: Array) -> Array:
        """One expansion at each parameter row.

        One step of Horner's scheme: a matrix product sums over each polynomial's first factor, so only the
        far fewer products of the remaining factors are formed.
        """
        weights = np.zeros((len(self._tails), self._table_rows))
        weights[self._tail_of, self._slots[:, 0]] = coefficients
        values = np.empty(len(rows))
        for part in blocks(len(rows), 8 * len(weights) + 4 * self._table_rows, 32):
            table = self._table(rows[part])
            values[part] = np.einsum("ij,ij->j", weights @ table, _products(table, self._tails))
        return values
