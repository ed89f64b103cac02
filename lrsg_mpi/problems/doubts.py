"""Slips in the statement of a problem that the values in its cells do not show."""

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.problems.model import Form, FormTerm, Model
from lrsg_mpi.problems.quantities import nodes_of
from lrsg_mpi.problems.setting import Setting
from lrsg_mpi.problems.thin_features import thin_features
from lrsg_mpi.problems.worst_case import trial_values

_ROUNDING = 1e-9
_MOST_PLACES = 2000  # of a boundary, at which a film coefficient is tried


def doubts_of(setting: Setting) -> list[str]:
    """Warnings, the same on all processes. A negative mean film coefficient is refused. Collective."""
    return [*_films(setting), *_wells(setting), *thin_features(setting), *_unused(setting.bound.model)]


def _films(setting: Setting) -> list[str]:
    laws = [variable.distribution for variable in setting.bound.model.variables]
    by_key: dict[str, list[FormTerm]] = {}
    for term in setting.terms:
        if term.form == Form.BOUNDARY_MASS and not term.output:
            by_key.setdefault(term.fields[0].key, []).append(term)
    warnings = []
    for key, terms in by_key.items():
        weights = np.array([np.concatenate([[], *(p.weights.ravel() for p in t.patches)]) for t in terms])
        means = np.array([term.factor.expectation(laws) for term in terms]) @ weights
        slack = _ROUNDING * np.abs(means).max(initial=0)
        if setting.group.any((means < -slack).any()):
            raise InputError(
                f"{key} is negative. Make it positive or zero: the "
                "condition is -a du/dn = convection * (u - ambient), with n outward."
            )
        tried = trial_values([t.factor for t in terms], laws) @ weights[:, :: len(means) // _MOST_PLACES + 1]
        if setting.group.any((tried < -slack).any()):
            warnings.append(
                f"{key} is negative for some values of the variables, where the problem may have no "
                "solution. Narrow their ranges, or use a lognormal or truncated-normal law."
            )
    return warnings


def _wells(setting: Setting) -> list[str]:
    """A point source makes u infinite at its point, so what is read off there is the mesh's doing."""
    model, warnings = setting.bound.model, []
    wells = [term for term in setting.terms if term.form == Form.POINT_LOAD and not term.output]
    reached = {well: np.setdiff1d(_support(well), setting.fixed.nodes) for well in wells}
    for well in (well for well, nodes in reached.items() if not len(nodes)):
        warnings.append(f"{_key(well)} lies on a Dirichlet boundary, which takes all of it. Move it inside.")
    laws = [variable.distribution for variable in model.variables]
    for output in model.outputs if wells else ():
        term = next((term for term in setting.terms if term.output == output.name), None)
        if term is not None and term.form == Form.POINT_LOAD:
            hits = [np.isin(nodes, _support(term)).any() for nodes in reached.values()]
        elif term is not None and output.kind in ("maximum", "minimum"):
            sign, part = 1 if output.kind == "maximum" else -1, setting.space.nodes[nodes_of(setting, term)]
            hits = [
                sign * well.factor.expectation(laws) * well.patches[0].weights.sum() > 0
                and np.isin(nodes, part).any()
                for well, nodes in reached.items()
            ]
        else:
            continue
        for number in np.flatnonzero(setting.group.sum(np.array(hits, dtype=float)))[:1]:
            warnings.append(
                f"quantity[{output.name}] reads u in the cell of {_key(wells[number])}. There u has no "
                "finite value, so the result changes with every refinement. Read it some cells away, or mesh "
                "the source with its true radius."
            )
    return list(dict.fromkeys(warnings))


def _support(term: FormTerm) -> Array:
    """The nodes whose shape functions do not vanish at the term's point."""
    (patch,) = term.patches
    return patch.nodes[0, np.abs(patch.shape_values[0]) > _ROUNDING]


def _key(well: FormTerm) -> str:
    return f"{well.fields[0].key.rpartition('.')[0]} at {format_point(np.array(well.point))}"


def _unused(model: Model) -> list[str]:
    formulas = [formula for field in model.fields() for formula in field.formulas]
    known = [*(variable.name for variable in model.variables), *(output.name for output in model.outputs)]
    formulas += [Expression(o.text, dict.fromkeys(known)) for o in model.outputs if o.kind == "expression"]
    used = {name for formula in formulas if isinstance(formula, Expression) for name in formula.names}
    unused = [name for name in model.names if name not in used]
    return [f"No expression uses the variable {name}. Use it, or remove it." for name in unused]
