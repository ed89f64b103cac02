"""A polynomial chaos basis on any downward-closed index set, and its Galerkin matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.distributions import Distribution
from lrsg_mpi.stochastic.factors import Factor, Product, moments
from lrsg_mpi.stochastic.index_sets import equal_pairs, find, keys_of, total_degree_indices, unit_keys


@dataclass(frozen=True)
class Variable:
    name: str
    distribution: Distribution


@dataclass(frozen=True, eq=False)
class Chaos:
    """Products of orthonormal polynomials; row s of `indices` holds the degrees of product s.

    Row 0 is the constant.
    """

    variables: tuple[Variable, ...]
    indices: Array

    @classmethod
    def of_degree(cls, variables: Sequence[Variable], degree: int) -> "Chaos":
        return cls(tuple(variables), total_degree_indices(len(variables), degree))

    @property
    def size(self) -> int:
        return len(self.indices)

    @property
    def degree(self) -> int:
        return int(self.indices.sum(axis=1).max())

    @cached_property
    def keys(self) -> Array:
        return keys_of(self.indices)

    def galerkin(self, factor: Factor, trial: "Chaos | None" = None) -> sp.csr_matrix:
        """`E[factor psi_s phi_t]`, where phi is the basis `trial` in the same variables, or this one."""
        trial = trial or self
        parts = [weight * self._galerkin(product, trial) for weight, product in factor.products]
        matrix = sum(parts[1:], parts[0])
        matrix.eliminate_zeros()
        return matrix

    def _galerkin(self, product: Product, trial: "Chaos") -> sp.csr_matrix:
        used = [variable for variable, _ in product]
        steps = unit_keys(len(self.variables))[used]
        # Two polynomials meet only if they agree in all other variables.
        rows, columns = equal_pairs(*(basis.keys - basis.indices[:, used] @ steps for basis in (self, trial)))
        entries = np.ones(len(rows))
        for variable, function in product:
            first, second = self.indices[:, variable], trial.indices[:, variable]
            table = moments(
                self.variables[variable].distribution, function, int(max(first.max(), second.max()))
            )
            entries *= table[first[rows], second[columns]]
        return sp.csr_matrix((entries, (rows, columns)), shape=(self.size, trial.size))

    def coefficients(self, factors: Sequence[Factor]) -> Array:
        """`E[factor psi_s]`: (size, factors)."""
        constant = Chaos.of_degree(self.variables, 0)
        columns = [self.galerkin(factor, constant).toarray() for factor in factors]
        return np.hstack([np.empty((self.size, 0)), *columns])

    def carried(self, z: Array, source: "Chaos") -> Array:
        """Coefficients `z` of another basis in this one, without the polynomials that this one lacks.

        Variables are matched by name.
        """
        columns = {variable.name: column for column, variable in enumerate(self.variables)}
        indices = np.zeros((source.size, len(columns)), dtype=np.int16)
        lost = np.zeros(source.size, dtype=bool)
        for variable, degrees in zip(source.variables, source.indices.T, strict=True):
            if variable.name in columns:
                indices[:, columns[variable.name]] = degrees
            else:
                lost |= degrees > 0
        places = np.where(lost, -1, find(self.keys, keys_of(indices)))
        carried = np.zeros((self.size, *z.shape[1:]))
        carried[places[places >= 0]] = z[places >= 0]
        return carried
