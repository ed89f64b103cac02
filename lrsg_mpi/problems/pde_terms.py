"""From the arguments of a `PDEProblem` to the terms of its model, with their checks."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from typing import Any, get_args

import numpy as np

from lrsg_mpi.checks import finite_number
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.expressions.parser import Expression, check_name
from lrsg_mpi.names import folded
from lrsg_mpi.problems import pde_parts as parts
from lrsg_mpi.problems.field_values import EVERYWHERE, Field
from lrsg_mpi.problems.model import Form, FormTerm, OutputSpec
from lrsg_mpi.stochastic.chaos import Variable
from lrsg_mpi.stochastic.distributions import Distribution

MOST_TERMS = 1000
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_KINDS = {parts.Average: "average", parts.Maximum: "maximum", parts.Minimum: "minimum"}


def require(key: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        raise InputError(f"{key} must be a {' or '.join(kind.__name__ for kind in kinds)}, not {value!r}.")


def named_variables(variables: Mapping[str, Distribution]) -> list[Variable]:
    require("variables", variables, Mapping)
    for name, law in _listed("variables", list(variables.items()), tuple):
        require("A variable's name", name, str)
        with blame("variables"):
            check_name(name)
        require(f"variables.{name}", law, Distribution)
    return [Variable(name, law) for name, law in variables.items()]


class TermList:
    """Collects a model's terms, variables, boundaries and outputs. Expressions may use `names`."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.terms: list[FormTerm] = []
        self.variables: list[Variable] = []
        self.boundaries: dict[str, Field] = {}
        self.outputs: list[OutputSpec] = []

    def add(self, form: Form, key: str, value: Any, **place: Any) -> Field:
        field = Field.of(key, value, self.names)
        self.terms.append(FormTerm(form, (field,), **place))
        return field

    def add_coefficient(self, key: str, value: Any) -> None:
        """A term for the multiple of the identity, and one for each entry of a tensor."""
        regions = value if isinstance(value, Mapping) else {None: value}
        entries = {name: _entries(key if name is None else f"{key}.{name}", v) for name, v in regions.items()}
        if len({max(own) for own in entries.values() if () not in own}) > 1:
            raise InputError(f"{key} has tensors of different sizes. Give each a row for each axis.")
        for axes in sorted({axes for own in entries.values() for axes in own} or {()}):
            table = {name: own.get(axes, 0.0) for name, own in entries.items()}
            place = "".join(f"[{axis + 1}]" for axis in axes)
            self.add(Form.DIFFUSION, key + place, table.get(None, table), axes=axes)

    def add_random_terms(self, form: Form, key: str, terms: Sequence[parts.Term]) -> None:
        for term in _named(key, terms, parts.Term):
            require(f"{key}[{term.name}].distribution", term.distribution, Distribution)
            self.add(form, f"{key}[{term.name}].shape", term.shape, variable=term.name)
            self.variables.append(Variable(term.name, term.distribution))

    def add_wind(self, wind: Any) -> None:
        if not (isinstance(wind, list | tuple) or np.ndim(wind)) or len(wind) not in (2, 3):
            raise InputError(
                f'equation.wind must have one value for each axis, such as [1, "x"], not {wind!r}.'
            )
        for axis, value in enumerate(wind):
            self.add(Form.WIND, f"equation.wind[{'xyz'[axis]}]", value, axes=(axis,))

    def add_point_sources(self, sources: Sequence[parts.PointSource]) -> None:
        for number, source in enumerate(_listed("equation.point_source", sources, parts.PointSource), 1):
            key = f"equation.point_source[{number}]"
            if not self.add(
                Form.POINT_LOAD, f"{key}.rate", source.rate, point=_point(key, source.point)
            ).is_plain:
                raise InputError(f"{key}.rate must be one number or expression, not {source.rate!r}.")

    def add_conditions(self, boundary: Mapping[str, parts.Condition]) -> None:
        require("boundary", boundary, Mapping)
        if sum(folded(str(name)) == EVERYWHERE for name in boundary) > 1:
            raise InputError(f"boundary.{EVERYWHERE} is given twice. Keep one of them.")
        for name, given in ((str(name), given) for name, given in boundary.items()):
            key = f"boundary.{name}"
            if not name:
                raise InputError("boundary has a part without a name. Name it.")
            require(key, given, *get_args(parts.Condition))
            if given.where is not None or isinstance(given, parts.Boundary):
                self._define(name, given.where)
            if isinstance(given, parts.Dirichlet):
                self.add(Form.DIRICHLET, f"{key}.dirichlet", given.value, boundary=name)
            elif isinstance(given, parts.Flux):
                self.add(Form.BOUNDARY_LOAD, f"{key}.flux", given.value, boundary=name)
            elif isinstance(given, parts.Convection):
                film = self.add(Form.BOUNDARY_MASS, f"{key}.convection", given.coefficient, boundary=name)
                ambient = Field.of(f"{key}.ambient", given.ambient, self.names)
                self.terms.append(FormTerm(Form.BOUNDARY_LOAD, (film, ambient), boundary=name))

    def _define(self, name: str, where: Any) -> None:
        key = f"boundary.{name}.where"
        if folded(name) == EVERYWHERE:
            raise InputError(f"{key}: {EVERYWHERE!r} is the whole boundary. Give this part another name.")
        if not (isinstance(where, str) or callable(where)):
            raise InputError(f'{key} must be a condition on the coordinates, such as "x < 1", not {where!r}.')
        self.boundaries[name] = Field.of(key, where)

    def add_quantities(self, quantities: Sequence[parts.QuantityPart]) -> None:
        for quantity in _named("quantity", quantities, *get_args(parts.QuantityPart)):
            name, key = quantity.name, f"quantity[{quantity.name}]"
            if getattr(quantity, "component", None) is not None:
                raise InputError(f"{key}.component: a PDE's solution has one component. Remove it.")
            kind, text = "sum", ""
            if isinstance(quantity, parts.Integral):
                self.add(Form.LOAD, f"{key}.weight", quantity.weight, output=name)
            elif isinstance(quantity, parts.PointValue):
                self.terms.append(FormTerm(Form.POINT_LOAD, point=_point(key, quantity.point), output=name))
            elif isinstance(quantity, parts.Outflow):
                kind, text = "outflow", quantity.boundary
                self.terms.append(FormTerm(Form.OUTFLOW, output=name))
            elif isinstance(quantity, parts.Derived):
                kind, text = "expression", quantity.expression
            else:
                kind, text = _KINDS[type(quantity)], quantity.part
            require(f"{key}.{kind}", text, str)
            self.outputs.append(OutputSpec(name, kind, text, quantity.unit))
        self.outputs = ordered_outputs(self.outputs, [*(v.name for v in self.variables), *self.names])


def ordered_outputs(outputs: Sequence[OutputSpec], variables: Sequence[str]) -> list[OutputSpec]:
    """With their names and units checked, and each after the quantities that it uses."""
    by_name: dict[str, OutputSpec] = {}
    for output in _named("quantity", list(outputs), OutputSpec):
        if by_name.setdefault(output.name, output) is not output:
            raise InputError(f"Two quantities have the name {output.name!r}. Give each its own.")
        if not isinstance(output.unit, str) or _CONTROL.search(output.unit):
            raise InputError(f"quantity[{output.name}].unit must be one line of text, not {output.unit!r}.")
    names = [name for name in dict.fromkeys([*variables, *by_name]) if _is_usable(name)]
    needs: dict[str, list[str]] = {name: [] for name in by_name}
    for output in (output for output in outputs if output.kind == "expression"):
        with blame(f"quantity[{output.name}].expression"):
            _refuse_unusable_names(output.text, [name for name in by_name if name not in names], names)
            expression = Expression(output.text, names)
            if expression.uses_space:
                raise InputError("it is of quantities and variables, so it cannot use x, y or z.")
            for name in (name for name in expression.names if name in by_name and name in variables):
                raise InputError(f"{name!r} is both a quantity and a variable. Rename one of them.")
        needs[output.name] = [name for name in by_name if name in expression.names]
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        raise InputError(f"The quantities {' -> '.join(error.args[1])} depend on each other.") from None
    places = {name: place for place, name in enumerate(by_name)}
    if any(places[other] > places[name] for name, others in needs.items() for other in others):
        return [by_name[name] for name in order]
    return list(outputs)


def _refuse_unusable_names(text: str, unusable: Sequence[str], names: Sequence[str]) -> None:
    """Say why an expression fails, if it is for a quantity such as "hot spot" or "max"."""
    try:
        Expression(text, names)
    except InputError:
        for name in unusable:
            spelling = r"[\s_]+".join(map(re.escape, folded(name).split()))
            if re.search(rf"(?<!\w){spelling}(?![\w(])", folded(text)):
                raise InputError(
                    f"an expression cannot use the name {name!r}. Rename that quantity to one word of "
                    "letters, digits and _, other than a coordinate or a function."
                ) from None


def _is_usable(name: str) -> bool:
    with suppress(InputError):
        check_name(name)
        return True
    return False


def is_tensor(value: Any) -> bool:
    """Whether it has the shape of one. A longer list holds values by node or by cell."""
    if isinstance(value, np.ndarray):
        return value.shape in ((2,), (3,), (2, 2), (3, 3)) or value.ndim == 3
    return isinstance(value, list | tuple) and len(value) in (2, 3)


def _entries(key: str, value: Any) -> dict[tuple[int, ...], Any]:
    """By row and column; a scalar's is under ()."""
    if not is_tensor(value):
        return {(): value}
    if isinstance(value, np.ndarray) and value.ndim == 3:
        value = np.moveaxis(value, 0, -1)  # a tensor for each node or cell
    size = len(value)
    if not any(isinstance(row, list | tuple) or is_tensor(row) for row in value) and np.ndim(value[0]) < 2:
        return {(axis, axis): entry for axis, entry in enumerate(value)}
    if size > 3 or not all(isinstance(row, list | tuple | np.ndarray) and len(row) == size for row in value):
        raise InputError(f"{key}: a full tensor must have 2 or 3 rows, each with as many entries.")
    return {(row, column): value[row][column] for row in range(size) for column in range(size)}


def _point(key: str, point: Any) -> tuple[float, ...]:
    point = point.tolist() if isinstance(point, np.ndarray) else point
    require(f"{key}.point", point, list, tuple)
    return tuple(finite_number(f"{key}.point", coordinate) for coordinate in point)


def _listed(key: str, items: Any, *kinds: type) -> list[Any]:
    require(key, items, list, tuple)
    if len(items) > MOST_TERMS:
        raise InputError(f"{key} has {len(items):,} entries, and the limit is {MOST_TERMS:,}. Use fewer.")
    for item in items:
        require(f"Each {key}", item, *kinds)
    return list(items)


def _named(key: str, items: Any, *kinds: type) -> list[Any]:
    for item in _listed(key, items, *kinds):
        if not (isinstance(item.name, str) and item.name.strip() and not _CONTROL.search(item.name)):
            raise InputError(f"{key}.name must be one line of text, not {item.name!r}.")
    return list(items)
