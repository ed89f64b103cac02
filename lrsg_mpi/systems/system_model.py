"""How a system's matrices and loads depend on its random variables."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lrsg_mpi.checks import finite_number
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.expressions.separation import separate
from lrsg_mpi.names import folded
from lrsg_mpi.problems.pde_terms import named_variables
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.distributions import Distribution, Uniform
from lrsg_mpi.stochastic.factors import ONE, Factor

Multiplier = float | str  # a number, or an expression of the variables


@dataclass(frozen=True)
class SystemModel:
    """`(sum_l of_matrices[l] K_l) u = sum_j of_loads[j] f_j`."""

    variables: tuple[Variable, ...]
    of_matrices: tuple[Multiplier, ...]
    of_loads: tuple[Multiplier, ...] | None  # None for one load, as it is
    is_implicit: bool  # the user named no variables, so each K but the first has one on [-1, 1]

    @classmethod
    def of(
        cls, terms: int, variables: Mapping[str, Distribution] | None, of_matrices: Any, of_loads: Any
    ) -> "SystemModel":
        """From the user's arguments, for `terms` matrices."""
        is_implicit = not variables and of_matrices is None
        if is_implicit:
            named = [Variable(f"y{term}", Uniform(-1, 1)) for term in range(1, terms)]
            of_matrices = [1, *(variable.name for variable in named)]
        else:
            named = named_variables({} if variables is None else variables)
        if of_matrices is None and terms > 1:
            raise InputError(f"K-factors is missing. Say what multiplies each of the {terms} matrices.")
        spellings = [folded(variable.name) for variable in named]
        for variable in (v for number, v in enumerate(named) if spellings[number] in spellings[:number]):
            raise InputError(f"Two random variables have the name {variable.name!r}. Give each its own.")
        model = cls(
            tuple(named),
            _multipliers("K-factors", 1 if of_matrices is None else of_matrices),
            None if of_loads is None else _multipliers("f-factors", of_loads),
            is_implicit,
        )
        if len(model.of_matrices) != terms:
            raise InputError(
                f"K lists {terms} matrices and K-factors {len(model.of_matrices)}. Give one factor for each."
            )
        _ = model.matrix_factors, model.load_factors  # refuses at once what does not separate
        return model

    @cached_property
    def laws(self) -> list[Distribution]:
        """The variables' distributions."""
        return [variable.distribution for variable in self.variables]

    @cached_property
    def names(self) -> list[str]:
        """The variables' names."""
        return [variable.name for variable in self.variables]

    @cached_property
    def matrix_factors(self) -> list[Factor]:
        """`of_matrices`, as functions of the germs."""
        if self.is_implicit:
            return [ONE, *(Factor.value(number, law) for number, law in enumerate(self.laws))]
        return self._factors("K-factors", self.of_matrices)

    @cached_property
    def load_factors(self) -> list[Factor]:
        """`of_loads`, as functions of the germs."""
        return self._factors("f-factors", self.of_loads or [1.0])

    def quotients(self) -> list[Factor]:
        """1, and what is left of each load's factor where a matrix's factor cancels in it."""
        found = [ONE]
        below = [self._parsed(given) for given in dict.fromkeys(self.of_matrices)]
        for above in map(self._parsed, dict.fromkeys(self.of_loads or ())):
            for divisor in (d for d in below if d.names and set(d.names) <= set(above.names)):
                with suppress(InputError):
                    found.append(self._factor(Expression.combined("/", above, divisor)))
        return list(dict.fromkeys(found))

    def describe(self) -> dict[str, Any]:
        """The arguments of a `MatrixProblem` that are not at their defaults, fit for JSON."""
        loads = {} if self.of_loads is None else {"f_factors": list(self.of_loads)}
        if self.is_implicit:
            return loads
        laws = [[variable.name, variable.distribution.describe()] for variable in self.variables]
        return loads | {"variables": laws, "K_factors": list(self.of_matrices)}

    def _parsed(self, given: Multiplier) -> Expression:
        return Expression(str(given), self.names, in_space=False)

    def _factor(self, expression: Expression) -> Factor:
        pairs = separate(expression, self.variables)
        weighted = [factor * finite_number("Its value", float(weight())) for weight, factor in pairs]
        return Factor.sum(product for factor in weighted for product in factor.products)

    def _factors(self, key: str, multipliers: Sequence[Multiplier]) -> list[Factor]:
        factors = []
        for number, given in enumerate(multipliers):
            with blame(f"{key}[{number}]"):
                factors.append(self._factor(self._parsed(given)))
        return factors


def _multipliers(key: str, given: Any) -> tuple[Multiplier, ...]:
    listed = given.tolist() if isinstance(given, np.ndarray) else given
    listed = listed if isinstance(listed, list | tuple) else [listed]
    if not listed:
        raise InputError(f"{key} is empty. Give a number or an expression for each.")
    return tuple(
        item if isinstance(item, str) else finite_number(f"{key}[{number}], if it is no expression,", item)
        for number, item in enumerate(listed)
    )
