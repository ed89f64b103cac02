"""The polynomial chaos basis of total degree p and its Galerkin matrices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.distributions import Distribution

MAX_DEGREE = 100


@dataclass(frozen=True)
class Variable:
    name: str
    distribution: Distribution


def basis_size(variables: int, degree: int) -> int:
    return math.comb(variables + degree, degree)


def total_degree_indices(variables: int, degree: int) -> Array:
    """All multi-indices, by rising total degree, then with the earlier variables' degrees falling."""
    layers = [np.zeros((1, variables), dtype=np.int16)]
    first_used = np.array([variables])
    for _ in range(degree if variables else 0):
        # Raising only variables up to the first one in use reaches each index once.
        parents = [layers[-1][first_used >= variable] for variable in range(variables)]
        first_used = np.repeat(np.arange(variables), [len(part) for part in parents])
        layer = np.concatenate(parents)
        layer[np.arange(len(layer)), first_used] += 1
        layers.append(layer)
    return np.concatenate(layers)


@dataclass(frozen=True, eq=False)
class Chaos:
    """Products of orthonormal polynomials; row s of `indices` holds the degrees of product s."""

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

    def galerkin_matrices(self) -> list[sp.csr_matrix]:
        """The identity, then `E[xi_l psi_s psi_t]` for each standardised variable xi_l."""
        position = {index.tobytes(): s for s, index in enumerate(self.indices)}
        matrices = [sp.identity(self.size, format="csr")]
        degree = self.degree
        for column, variable in enumerate(self.variables):
            diagonal, neighbour = variable.distribution.recurrence(degree)
            degrees = self.indices[:, column]
            upper = np.flatnonzero(degrees)
            lowered = self.indices[upper]
            lowered[:, column] -= 1
            lower = np.array([position[index.tobytes()] for index in lowered], dtype=np.int64)
            own = np.flatnonzero(diagonal[degrees])
            steps = neighbour[degrees[lower]]
            entries = np.concatenate([steps, steps, diagonal[degrees[own]]])
            where = np.concatenate([upper, lower, own]), np.concatenate([lower, upper, own])
            matrices.append(sp.csr_matrix((entries, where), shape=(self.size, self.size)))
        return matrices
