"""A PDE as a list of terms, each a form times a field in space times a function of the variables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum
from typing import Any

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.space import Patch
from lrsg_mpi.problems.field_values import Field
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.distributions import from_description
from lrsg_mpi.stochastic.factors import ONE, Factor
from lrsg_mpi.stochastic.random_field import RandomField

LOGNORMAL_ACCURACY = 0.01


class Form(StrEnum):
    """What a term's function c does with the solution u and a test function v."""

    DIFFUSION = "diffusion"  # c grad u . grad v; with `axes`, one entry of a symmetric tensor
    DRIFT = "drift"  # -(c grad u . grad s) v, where s is the term's series
    WIND = "wind"  # c du/dx_axis v
    REACTION = "reaction"  # c u v
    LOAD = "load"  # c v
    BOUNDARY_MASS = "boundary-mass"  # c u v on a boundary
    BOUNDARY_LOAD = "boundary-load"  # c v on a boundary
    POINT_LOAD = "point-load"  # c v at a point
    NODAL_LOAD = "nodal-load"  # c v summed over the nodes
    DIRICHLET = "dirichlet"  # u = c on a boundary
    OUTFLOW = "outflow"  # of an output: each fixed node's share in a boundary

    @property
    def is_in_cells(self) -> bool:
        return self in (Form.DIFFUSION, Form.DRIFT, Form.WIND, Form.REACTION, Form.LOAD)

    @property
    def is_bilinear(self) -> bool:
        return self in (Form.DIFFUSION, Form.DRIFT, Form.WIND, Form.REACTION, Form.BOUNDARY_MASS)

    @property
    def is_load(self) -> bool:
        return self in (Form.LOAD, Form.BOUNDARY_LOAD, Form.POINT_LOAD, Form.NODAL_LOAD)


@dataclass(frozen=True, eq=False)
class Series:
    """The random function `sum_k functions(x)[k] factors[k](xi)`, such as a KL expansion."""

    functions: Callable[[Array], Array]  # from (n, dim) points to (n, factors)
    factors: Sequence[Factor]
    is_interpolated: bool  # between the nodes, which is of second order too, and far cheaper
    along: Callable[[int, Array], Array] | None = None  # each function's factor in one axis, if it has one
    then: Callable[[Array], Array] | None = None  # applied to the functions' values after interpolation


@dataclass(frozen=True, eq=False)
class FormTerm:
    """A form whose function c is the product of `fields`, `factor` and `series`.

    With an `output`, it is no part of the equation: applied to u, it adds to that quantity.
    """

    form: Form
    fields: tuple[Field, ...] = ()
    axes: tuple[int, ...] = ()
    boundary: str = ""
    point: tuple[float, ...] = ()
    output: str = ""
    variable: str = ""  # one more multiplier, in the user's units
    # The rest is worked out from what the user wrote.
    factor: Factor = ONE
    series: Series | None = None
    patches: tuple[Patch, ...] = ()  # outside the cells: its quadrature rule, times its fields

    @property
    def is_flux(self) -> bool:
        return self.form == Form.BOUNDARY_LOAD and len(self.fields) == 1

    @property
    def is_nodal(self) -> bool:
        """Whether its integrals over the cells are sums of its series' values at the nodes."""
        return self.form != Form.DIFFUSION and self.series is not None and self.series.is_interpolated

    @property
    def factors(self) -> list[Factor]:
        """One for each function of its series."""
        if self.series is None:
            return [self.factor]
        return [self.factor * other if self.factor != ONE else other for other in self.series.factors]

    def describe(self) -> dict[str, Any]:
        """What the user wrote, fit for JSON."""
        places = {"axes": list(self.axes), "boundary": self.boundary, "point": list(self.point)}
        optional = places | {"output": self.output, "variable": self.variable}
        required = {"form": self.form.value, "fields": [part.describe() for part in self.fields]}
        return required | {key: value for key, value in optional.items() if value}

    @classmethod
    def restore(cls, description: Mapping[str, Any], names: Sequence[str]) -> "FormTerm":
        return cls(
            Form(description["form"]),
            tuple(Field.restore(part, names) for part in description["fields"]),
            tuple(description.get("axes", ())),
            description.get("boundary", ""),
            tuple(description.get("point", ())),
            description.get("output", ""),
            description.get("variable", ""),
        )


@dataclass(frozen=True)
class OutputSpec:
    """A quantity. The terms that name it say where it is taken."""

    name: str
    kind: str = "sum"  # of its terms; or "average", "maximum", "minimum", "outflow" or "expression"
    text: str = ""  # the region or boundary, or the expression
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Model:
    """What the user wrote, apart from the mesh."""

    title: str
    terms: tuple[FormTerm, ...]
    variables: tuple[Variable, ...] = ()  # they follow the random field's modes
    names: tuple[str, ...] = ()  # those of the variables that expressions may use
    random_field: RandomField | None = None
    boundaries: Mapping[str, Field] = field(default_factory=dict)  # defined by `where`
    outputs: tuple[OutputSpec, ...] = ()
    quadrature: int = 2
    degree: int | None = None
    resolves_sources: bool = True  # format 1 had Gauss points only
    doubts: tuple[str, ...] = ()  # warnings from sampling its Python functions
    accuracy: float = LOGNORMAL_ACCURACY  # for which a lognormal field's exponentials are fitted

    @property
    def is_lognormal(self) -> bool:
        return self.random_field is not None and self.random_field.kind == "lognormal"

    def fields(self) -> Iterator[Field]:
        yield from (part for term in self.terms for part in term.fields)
        yield from self.boundaries.values()

    def with_fields(self, change: Callable[[Field, FormTerm | None], Field]) -> "Model":
        """Each field replaced, given its term; None for a `where`. Terms that share a field still do."""
        changed: dict[Field, Field] = {}

        def once(part: Field, term: FormTerm | None) -> Field:
            if part not in changed:
                changed[part] = change(part, term)
            return changed[part]

        return replace(
            self,
            boundaries={name: once(where, None) for name, where in self.boundaries.items()},
            terms=tuple(replace(t, fields=tuple(once(part, t) for part in t.fields)) for t in self.terms),
        )

    def describe(self) -> dict[str, Any]:
        """Fit for JSON."""
        return {
            "title": self.title,
            "terms": [term.describe() for term in self.terms],
            "variables": [[variable.name, variable.distribution.describe()] for variable in self.variables],
            "names": list(self.names),
            "field": self.random_field and self.random_field.describe(),
            "where": [[name, where.describe()] for name, where in self.boundaries.items()],
            "outputs": [asdict(output) for output in self.outputs],
            "quadrature": self.quadrature,
            "degree": self.degree,
            "resolves_sources": self.resolves_sources,
            "doubts": list(self.doubts),
        } | ({} if self.accuracy == LOGNORMAL_ACCURACY else {"accuracy": self.accuracy})

    @classmethod
    def restore(cls, description: Mapping[str, Any]) -> "Model":
        """The inverse of `describe`, for a model that is bound to a mesh."""
        names = tuple(description["names"])
        return cls(
            str(description["title"]),
            tuple(FormTerm.restore(term, names) for term in description["terms"]),
            tuple(Variable(name, from_description(law)) for name, law in description["variables"]),
            names,
            description["field"] and RandomField(**description["field"]),
            {name: Field.restore(where) for name, where in description["where"]},
            tuple(OutputSpec(**output) for output in description["outputs"]),
            description["quadrature"],
            description["degree"],
            description["resolves_sources"],
            tuple(description.get("doubts", ())),
            float(description.get("accuracy", LOGNORMAL_ACCURACY)),
        )
