"""The pieces that users build a `PDEProblem` from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.distributions import Distribution, Uniform

# A number, an expression, or a function f(x, y) or f(x, y, z) of arrays.
Formula = float | str | Callable[..., Any]
# A formula, a table of formulas by region, or an array with a value for each node or each cell.
FieldValue = Formula | Mapping[str, Formula] | Array


@dataclass(frozen=True, eq=False)
class Term:
    """`shape(x)` times one random variable, in the diffusion coefficient or in the source."""

    name: str
    shape: FieldValue
    distribution: Distribution = field(default_factory=Uniform)


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The boundary condition `u = value`."""

    value: FieldValue = 0.0


@dataclass(frozen=True, eq=False)
class Flux:
    """The boundary condition `a du/dn = value`, with n pointing outward: a positive value flows in."""

    value: FieldValue


@dataclass(frozen=True, eq=False)
class PointValue:
    """The quantity `u(point)`."""

    name: str
    point: Sequence[float]


@dataclass(frozen=True, eq=False)
class Integral:
    """The quantity `integral of weight * u` over the domain."""

    name: str
    weight: FieldValue = 1.0
