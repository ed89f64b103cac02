"""The estimated errors of a solution. docs/accuracy.md defines their measure."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.chaos import Chaos

# A spread under these shares of a value's variation or size counts as none. The size holds any offset.
_NO_SPREAD, NOISE = 1e-6, 1e-11
SPREAD_FLOOR, ROUNDING_FLOOR = 1e-4, 1e-7  # the shares that then take its place


def error_scale(std: Array | float, variation: Array | float, size: Array | float) -> Array:
    """What errors are relative to: the standard deviation, or a floor where there is next to none.

    For a field, these are the largest standard deviation, the range of the mean, and its largest size.
    """
    least = np.maximum(_NO_SPREAD * variation, NOISE * size)
    floor = np.maximum(SPREAD_FLOOR * variation, ROUNDING_FLOOR * size)
    return np.maximum(np.where(std > least, std, floor), 1e-150)


@dataclass(frozen=True)
class Errors:
    """The largest relative error of any statistic, by its cause; None where it is not estimated."""

    solver: float | None = None
    chaos: float | None = None
    field: float | None = None
    mesh: float | None = None
    total: float | None = None  # of the causes that count


class ValueErrors(NamedTuple):
    """Of one quantity, in its units."""

    mean: float
    std: float
    rms: float  # of single realisations


@dataclass
class ErrorModel:
    """Where the errors lie, in space and among the values of the variables."""

    nodal: Array  # (local nodes, 3): the fields of `ValueErrors`, in the order of the rows of y
    quantities: dict[str, ValueErrors]
    # A realisation's error is about its `rms` times the 2-norm of the expansions in the columns of
    # `shapes`, whose mean square is 1. Their basis is larger than the solution's.
    chaos: Chaos | None
    shapes: Array
