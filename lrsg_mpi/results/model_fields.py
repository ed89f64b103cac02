"""The fields that need the problem as well as its solution: the flux, the coefficient and the KL modes."""

from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.problems.nodal_coefficient import NodalCoefficient, recorded_model
from lrsg_mpi.results.flux import flux_moments, flux_realisations
from lrsg_mpi.results.node_rows import rows_at
from lrsg_mpi.results.parameters import germs, require_chaos
from lrsg_mpi.results.result import Result
from lrsg_mpi.stochastic.expansion import Expansion


class ModelFields:
    """Fields follow the result's ordered nodes. All members are collective, and so is creating it."""

    def __init__(self, result: Result) -> None:
        self._result, self._problem = result, recorded_model(result.record)
        self._chaos = require_chaos(result.chaos, "The coefficient")

    @cached_property
    def _expansion(self) -> Expansion | None:
        return self._problem.expand(self._result.group, self._problem.bind(self._result.group))

    @property
    def expansion(self) -> Expansion:
        if self._expansion is None:
            raise InputError("This problem has no random field, so it has no modes and no eigenvalues.")
        return self._expansion

    def eigenvalues(self) -> Array:
        """Of the covariance itself, where the expansion has those of the correlation."""
        eigenvalues, field = self.expansion.eigenvalues, self._problem.model.random_field
        assert field is not None
        return field.sigma**2 * eigenvalues

    @cached_property
    def _coefficient(self) -> NodalCoefficient:
        group, expansion = self._result.group, self._expansion
        return NodalCoefficient(group, self._problem.bind(group), expansion.modes if expansion else None)

    def _local_y(self) -> Array:
        result, wanted = self._result, self._coefficient.local_nodes
        if result.group.size == 1 and np.array_equal(wanted, result.ordered.nodes):
            return result.ordered.y  # which may be mapped from the file
        return rows_at(result.group, result.n_x, result.ordered.nodes, result.ordered.y, wanted)

    def _returned(self, values: Array) -> Array:
        result = self._result
        return rows_at(result.group, result.n_x, self._coefficient.nodes, values, result.ordered.nodes)

    @cached_property
    def flux_moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation, each (nodes, dim)."""
        y, result = self._local_y(), self._result
        with result.group.together():
            moments = flux_moments(self._coefficient, y, result.z, self._chaos, result.n_x)
        mean, std = self._returned(moments).swapaxes(0, 1)
        return mean, std

    def fluxes(self, rows: Array) -> Array:
        """(rows, nodes, dim), at rows of parameters that are already checked."""
        y = self._local_y()
        with self._result.group.together():
            values = flux_realisations(self._coefficient, y, self._result.z, self._chaos, rows)
        return self._returned(values).swapaxes(0, 1)

    def coefficients(self, rows: Array) -> Array:
        """(rows, nodes), or for a tensor (rows, nodes, dim, dim)."""
        coefficient = self._coefficient
        with self._result.group.together():
            values = coefficient.realisations(germs(self._chaos.variables, rows))
        return self._returned(values).swapaxes(0, 1)

    def modes(self, count: int | None = None) -> Array:
        """(nodes, modes) The first `count`, or all."""
        modes = self.expansion.modes
        return self._returned(self._coefficient.mode_values(len(modes) if count is None else count))
