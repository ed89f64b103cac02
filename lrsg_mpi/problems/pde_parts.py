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
# A field value, a list of them for a diagonal tensor, or a list of such lists; or a table of any of these.
TensorValue = FieldValue | Sequence[Any] | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Term:
    """`shape(x)` times one random variable, in the diffusion coefficient or in the source.

    Args:
        name: The variable's name, in reports and tables of samples.
        shape: A field value. Times the variable, it has the units of the coefficient or of the source.
        distribution: The variable's law; by default uniform on [-1, 1].

    Example:
        `Term("clay", {"lens": 1e-6}, Uniform(0.5, 2))`
    """

    name: str
    shape: FieldValue
    distribution: Distribution = field(default_factory=Uniform)


@dataclass(frozen=True, eq=False)
class PointSource:
    """A source at one point, such as a well.

    Args:
        point: Its coordinates.
        rate: The total, positive into the domain: a number, or an expression of the variables. In 2D it is
            per unit of thickness, unless the coefficient includes the thickness as a transmissivity does.

    Example:
        `PointSource([1200, 500], "-2e-4 * pumping")`
    """

    point: Sequence[float]
    rate: float | str


@dataclass(frozen=True, eq=False)
class Boundary:
    """A part of the boundary that only quantities use. It keeps the condition of the parts around it.

    Args:
        where: An expression or a function of the coordinates. The part is the outer facets at all of whose
            nodes it holds.

    Example:
        `boundary={"outlet": Boundary("x > 1.99 and y < 0.5")}`
    """

    where: Formula


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """The boundary condition `u = value`.

    Args:
        value: A field value, in the units of u.
        where: Defines the part, as in `Boundary`. Without it, the mesh must have the part's name.

    Example:
        `boundary={"inlet": Dirichlet("air + 20", where="x < 1e-9")}`
    """

    value: FieldValue = 0.0
    where: Formula | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Flux:
    """The boundary condition `a du/dn = value`, with n pointing outward.

    Args:
        value: A field value: the flow per area, positive into the domain.
        where: Defines the part, as in `Boundary`.

    Example:
        `boundary={"heater": Flux("power / 4e-4")}`, in W/m2
    """

    value: FieldValue
    where: Formula | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Convection:
    """The boundary condition `-a du/dn = coefficient * (u - ambient)`, with n pointing outward.

    Args:
        coefficient: A field value: the film coefficient, such as W/(m2 K).
        ambient: A field value, in the units of u.
        where: Defines the part, as in `Boundary`.

    Example:
        `boundary={"fins": Convection("h", ambient=293)}`
    """

    coefficient: FieldValue
    ambient: FieldValue = 0.0
    where: Formula | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Named:
    """What all quantities have: a name, and a label for their unit."""

    name: str
    unit: str = field(default="", kw_only=True)


@dataclass(frozen=True, eq=False)
class PointValue(Named):
    """The quantity `u(point)`.

    Args:
        name: Its key in `Solution.quantities`.
        point: The coordinates.
        component: Of a `MatrixProblem` with several: its number from 0, or "x", "y" or "z".
        unit: A label for reports and plots.
    """

    point: Sequence[float]
    component: int | str | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Integral(Named):
    """The quantity `integral of weight * u` over the domain.

    Args:
        name: Its key in `Solution.quantities`.
        weight: A field value.
        unit: A label for reports and plots.

    Example:
        `Integral("stored", {"sand": 0.25}, unit="m3")`
    """

    weight: FieldValue = 1.0


@dataclass(frozen=True, eq=False)
class Outflow(Named):
    """The total of `-a du/dn` over a boundary, with n outward. What a wind carries is not included.

    It is taken from the residual of the equations, so the outflows of all boundaries balance the sources.

    Args:
        name: Its key in `Solution.quantities`.
        boundary: A boundary's name, or "all".
        unit: A label for reports and plots.

    Example:
        `Outflow("loss", "fins", unit="W")`; in 2D it is per unit of thickness.
    """

    boundary: str


@dataclass(frozen=True, eq=False)
class Average(Named):
    """The mean of u over a part of the mesh, by volume or by area.

    Args:
        name: Its key in `Solution.quantities`.
        part: The name of a region or of a boundary; "all" is the whole domain.
        unit: A label for reports and plots.
    """

    part: str = "all"


@dataclass(frozen=True, eq=False)
class Maximum(Named):
    """The largest value of u at the nodes of a part of the mesh. Its statistics are sampled.

    Args:
        name: Its key in `Solution.quantities`.
        part: The name of a region or of a boundary; "all" is the whole domain.
        component: Of a `MatrixProblem` with several: its number from 0, or "x", "y" or "z".
        unit: A label for reports and plots.
    """

    part: str = "all"
    component: int | str | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Minimum(Named):
    """The smallest value of u at the nodes of a part of the mesh. Its statistics are sampled.

    Args:
        name: Its key in `Solution.quantities`.
        part: The name of a region or of a boundary; "all" is the whole domain.
        component: Of a `MatrixProblem` with several: its number from 0, or "x", "y" or "z".
        unit: A label for reports and plots.
    """

    part: str = "all"
    component: int | str | None = field(default=None, kw_only=True)


@dataclass(frozen=True, eq=False)
class Derived(Named):
    """A function of other quantities and of the variables. Its statistics are sampled.

    Args:
        name: Its key in `Solution.quantities`.
        expression: The function, in their names.
        unit: A label for reports and plots.

    Example:
        `Derived("resistance", "(peak - air) / loss", unit="K/W")`
    """

    expression: str


Condition = Dirichlet | Flux | Convection | Boundary
QuantityPart = PointValue | Integral | Outflow | Average | Maximum | Minimum | Derived
