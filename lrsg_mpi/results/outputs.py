"""From a problem's outputs and the factors of its solution to quantities."""

from collections.abc import Mapping

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.problems.discretisation import LinearOutput, Output
from lrsg_mpi.results.quantity import Quantity
from lrsg_mpi.stochastic.chaos import Chaos


def linear_coefficients(output: LinearOutput, projections: Array, z: Array, chaos: Chaos | None) -> Array:
    """The output's chaos coefficients, given `output.weights.columns.T @ y` summed over the processes."""
    parts = z @ projections.T
    parts[0] += output.constants
    if chaos is None:
        return parts.sum(axis=1)
    pairs = zip(output.weights.factors, parts.T, strict=True)
    return np.sum([chaos.galerkin(factor) @ part for factor, part in pairs], axis=0)


def quantities_of(
    outputs: Mapping[str, Output], solution: LowRank, chaos: Chaos | None, group: Group
) -> dict[str, Quantity]:
    """`solution.y` has a row for each local node. Collective."""
    quantities = {}
    for name, output in outputs.items():
        assert isinstance(output, LinearOutput)
        projections = group.sum(output.weights.columns.T @ solution.y)
        quantities[name] = Quantity(name, linear_coefficients(output, projections, solution.z, chaos), chaos)
    return quantities
