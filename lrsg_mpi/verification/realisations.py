"""The deterministic problem at one row of parameters, and the true values of its outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.problems.discretisation import Discretisation, ExtremeOutput, LinearOutput, Output
from lrsg_mpi.results.responses import formula_values
from lrsg_mpi.stochastic.factors import Factor


def factor_values(factors: Sequence[Factor], xi: Array) -> Array:
    """(factors, rows of germs)"""
    return np.reshape([factor(xi) for factor in factors], (len(factors), len(xi)))


@dataclass
class Realisations:
    """Deterministic problems on one pattern; the last axis of each array counts them."""

    entries: Array  # of the matrices
    loads: Array
    dirichlet: Array
    outputs: Sequence[Mapping[str, Output]]  # those of each problem, or one set for all

    @classmethod
    def of(cls, problem: Discretisation, xi: Array) -> "Realisations":
        """The sums of the problem's terms, which its Galerkin solution approximates."""
        sums = factor_values(problem.factors, xi).T @ problem.values.table.T
        return cls(
            np.take(sums, problem.values.places, axis=1).T,  # each matrix is contiguous
            problem.loads.columns @ factor_values(problem.loads.factors, xi),
            problem.dirichlet.columns @ factor_values(problem.dirichlet.factors, xi),
            [problem.outputs],
        )

    @classmethod
    def true(cls, problem: Discretisation, xi: Array) -> "Realisations":
        """The same, but for a lognormal field: that is assembled anew, in the symmetric form. Collective."""
        if problem.realise is None:
            return cls.of(problem, xi)
        own = [problem.realise(row) for row in xi]
        return cls(
            np.array([one.values.term(0) for one in own]).T,
            np.column_stack([one.loads.columns[:, 0] for one in own]),
            np.column_stack([one.dirichlet.columns[:, 0] for one in own]),
            [one.outputs for one in own],
        )

    def values(
        self, free: Array, xi: Array, variables: Mapping[str, Array], group: Group, more: Mapping[str, Output]
    ) -> Array:
        """(outputs and `more`, samples) for the solutions `free` at the rows. Collective."""
        u, count, parts = np.vstack([free, self.dirichlet]), len(self.outputs), []
        for outputs, own in zip(self.outputs, np.array_split(np.arange(len(xi)), count), strict=True):
            chosen = {name: column[own] for name, column in variables.items()}
            found = true_values({**outputs, **more}, u[:, own], xi[own], chosen, group)
            parts.append(np.reshape([*found.values()], (len(found), len(own))))
        return np.hstack(parts)


def true_values(
    outputs: Mapping[str, Output], u: Array, xi: Array, variables: Mapping[str, Array], group: Group
) -> dict[str, Array]:
    """Each output for each column of u (local nodes, samples). NaN where that column is. Collective.

    `xi` has a row of germs for each sample, and `variables` their values in the user's units.
    """
    values: dict[str, Array] = {}
    solved = group.sum(~np.isfinite(u).all(axis=0)) == 0
    u = np.where(solved, u, 0.0)
    for name, output in outputs.items():
        if isinstance(output, LinearOutput):
            parts = group.sum(output.weights.columns.T @ u) + np.reshape(output.constants, (-1, 1))
            found = (parts * factor_values(output.weights.factors, xi)).sum(axis=0)
        elif isinstance(output, ExtremeOutput):
            sign = 1.0 if output.largest else -1.0
            found = sign * column_maxima(sign * u[output.chosen], group)
        else:
            found = formula_values(output.text, {**variables, **values}, len(xi))
        values[name] = np.where(solved, found, np.nan)
    return values


def column_maxima(block: Array, group: Group) -> Array:
    """Over the rows of all processes."""
    return np.max(group.allgather(block.max(axis=0, initial=-np.inf).tolist()), axis=0)
