"""The fields that need the problem as well as its solution: the flux, the coefficient and the KL modes."""

from functools import cached_property

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.problems.nodal_coefficient import NodalCoefficient, recorded_model
from lrsg_mpi.results.flux import SampledFlux, flux_moments, flux_realisations
from lrsg_mpi.results.node_rows import rows_at
from lrsg_mpi.results.parameters import germs, require_chaos
from lrsg_mpi.results.result import Result
from lrsg_mpi.stochastic.expansion import Expansion


class ModelFields:
    """Fields follow the result's ordered nodes. All members are collective, and so is creating it."""

    def __init__(self, result: Result) -> None:
        self.result, self.problem = result, recorded_model(result.record)
        self.chaos = require_chaos(result.chaos, "The coefficient")

    @cached_property
    def _expansion(self) -> Expansion | None:
        return self.problem.expand(self.result.group, self.problem.bind(self.result.group))

    @property
    def expansion(self) -> Expansion:
        if self._expansion is None:
            raise InputError("This problem has no random field, so it has no modes and no eigenvalues.")
        return self._expansion

    def eigenvalues(self) -> Array:
        """Of the covariance itself, where the expansion has those of the correlation."""
        eigenvalues, field = self.expansion.eigenvalues, self.problem.model.random_field
        assert field is not None
        return field.sigma**2 * eigenvalues

    @cached_property
    def _coefficient(self) -> NodalCoefficient:
        group, expansion = self.result.group, self._expansion
        return NodalCoefficient(group, self.problem.bind(group), expansion.modes if expansion else None)

    @property
    def dim(self) -> int:
        return self._coefficient.dim

    def _local_y(self) -> Array:
        result, wanted = self.result, self._coefficient.local_nodes
        if result.group.size == 1 and np.array_equal(wanted, result.ordered.nodes):
            return result.ordered.y  # which may be mapped from the file
        return rows_at(result.group, result.n_x, result.ordered.nodes, result.ordered.y, wanted)

    def _returned(self, values: Array) -> Array:
        result = self.result
        return rows_at(result.group, result.n_x, self._coefficient.nodes, values, result.ordered.nodes)

    def flux_moments(self) -> SampledFlux:
        """The mean, the standard deviation, and the error of their sampling."""
        y, result = self._local_y(), self.result
        with result.group.together():
            own = flux_moments(self._coefficient, y, result.z, self.chaos, result.n_x)
        return SampledFlux(self._returned(own.moments), own.rows, result.group.sum(own.deviations))

    def fluxes(self, rows: Array, nodes: Array, u: Array) -> Array:
        """(rows, nodes, dim) Of the fields `u` (any share of `nodes`, rows), at rows of parameters."""
        group, coefficient = self.result.group, self._coefficient
        u = rows_at(group, self.result.n_x, nodes, u, coefficient.local_nodes)
        with group.together():
            values = flux_realisations(coefficient, u, germs(self.chaos.variables, rows))
        return self._returned(values).swapaxes(0, 1)

    def coefficients(self, rows: Array) -> Array:
        """(rows, nodes), or for a tensor (rows, nodes, dim, dim)."""
        coefficient = self._coefficient
        with self.result.group.together():
            values = coefficient.realisations(germs(self.chaos.variables, rows))
        return self._returned(values).swapaxes(0, 1)

    def modes(self, count: int | None = None) -> Array:
        """(nodes, modes) The first `count`, or all."""
        modes = self.expansion.modes
        return self._returned(self._coefficient.mode_values(len(modes) if count is None else count))
