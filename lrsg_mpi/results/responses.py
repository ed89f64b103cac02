"""Quantities as functions of a few chaos expansions, and of the variables.

`inputs` holds the coefficients of those expansions, one in each column. A response is called with their
values (samples, columns) and with the rows of parameters. All processes hold the same response.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.results.row_blocks import blocks


@dataclass(eq=False)
class Polynomial:
    coefficients: Array
    work = 0  # of a call for one sample, in values of a polynomial

    @property
    def variables(self) -> list[int]:
        """The columns of the parameters that it reads itself."""
        return []

    @property
    def inputs(self) -> Array:
        return self.coefficients[:, None]

    def __call__(self, values: Array, rows: Array) -> Array:
        return values[:, 0]


@dataclass(eq=False)
class Extreme:
    """The largest or smallest value among the nodes whose rows of Y are `candidates`. `inputs` is Z."""

    inputs: Array
    candidates: Array
    largest: bool

    @property
    def variables(self) -> list[int]:
        return []

    @property
    def work(self) -> int:
        return self.candidates.size // 16 + len(self.candidates)

    def __call__(self, values: Array, rows: Array) -> Array:
        found = np.empty(len(values))
        for part in blocks(len(values), 8 * len(self.candidates), 64):
            nodal = values[part] @ self.candidates.T
            found[part] = nodal.max(axis=1) if self.largest else nodal.min(axis=1)
        return found


@dataclass(eq=False)
class Formula:
    """An expression of other quantities, and of the variables in these `columns` of the parameters."""

    text: str
    operands: dict[str, "Response"]
    columns: dict[str, int]
    n_xi: int

    @property
    def variables(self) -> list[int]:
        return sorted(set(self.columns.values()).union(*(part.variables for part in self.operands.values())))

    @property
    def work(self) -> int:
        return sum(part.work for part in self.operands.values())

    @cached_property
    def inputs(self) -> Array:
        return np.hstack([np.empty((self.n_xi, 0)), *(part.inputs for part in self.operands.values())])

    def _operand_values(self, values: Array, rows: Array) -> Iterator[tuple[str, Array]]:
        start = 0
        for name, operand in self.operands.items():
            width = operand.inputs.shape[1]
            yield name, operand(values[:, start : start + width], rows)
            start += width

    def arguments(self, values: Array, rows: Array) -> dict[str, Array]:
        """The samples of each name in the text."""
        variables = {name: rows[:, column] for name, column in self.columns.items()}
        return variables | dict(self._operand_values(values, rows))

    def __call__(self, values: Array, rows: Array) -> Array:
        return formula_values(self.text, self.arguments(values, rows), len(rows))


Response = Polynomial | Extreme | Formula


def formula_of(text: str, earlier: Mapping[str, Response], variables: list[str], n_xi: int) -> Formula:
    """The formula `text`, which may name the `earlier` quantities and the variables."""
    used = set(_parsed(text, (*variables, *earlier)).names)
    operands = {name: response for name, response in earlier.items() if name in used}
    columns = {name: column for column, name in enumerate(variables) if name in used - operands.keys()}
    return Formula(text, operands, columns, n_xi)


@lru_cache(64)
def _parsed(text: str, names: tuple[str, ...]) -> Expression:
    return Expression(text, list(dict.fromkeys(names)), in_space=False)


def formula_values(text: str, arguments: Mapping[str, Array], count: int) -> Array:
    """`count` values; NaN or infinite where the expression is."""
    with np.errstate(all="ignore"):
        return _parsed(text, tuple(arguments))(values=arguments) + np.zeros(count)
