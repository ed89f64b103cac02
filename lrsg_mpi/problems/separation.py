"""From the terms as the user wrote them to terms whose fields hold no variables."""

from dataclasses import replace

from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.expressions.separation import separate
from lrsg_mpi.problems.field_values import Field, Formula
from lrsg_mpi.problems.model import Form, FormTerm, Model
from lrsg_mpi.stochastic.factors import ONE, Factor

MOST_PRODUCTS = 1000  # that one term may separate into


def separated_terms(model: Model) -> list[FormTerm]:
    """Terms that are zero are dropped. An outflow gets the boundary terms that it may meet."""
    values = {v.name: Factor.value(number, v.distribution) for number, v in enumerate(model.variables)}
    terms = []
    for term in model.terms:
        products: list[tuple[tuple[Field, ...], Factor]] = [((), values.get(term.variable, ONE))]
        for whole in term.fields:
            parts = _separated(whole, model)
            if len(parts) * len(products) > MOST_PRODUCTS:
                raise InputError(
                    f"{whole.key} makes more terms than the limit of {MOST_PRODUCTS}. Simplify it."
                )
            products = [((*fields, part), a * b) for fields, a in products for part, b in parts]
        terms += [replace(term, fields=fields, factor=factor) for fields, factor in products]
    if not any(term.form == Form.DIFFUSION and not term.variable for term in terms):
        terms.insert(0, model.terms[0])  # a coefficient of zero, which messages have to name
    on_boundary = [t for t in terms if t.form in (Form.BOUNDARY_MASS, Form.BOUNDARY_LOAD) and not t.output]
    outflows = [output.name for output in model.outputs if output.kind == "outflow"]
    return terms + [replace(term, output=name) for name in outflows for term in on_boundary]


def _separated(whole: Field, model: Model) -> list[tuple[Field, Factor]]:
    """Each part has all the regions, with 0 in those that lack its factor."""
    if not whole.has_variables:
        return [] if whole.is_zero else [(whole, ONE)]
    by_factor: dict[Factor, list[Formula]] = {}
    for region, formula in enumerate(whole.formulas):
        with blame(f"{whole.key}.{whole.regions[region]}" if whole.regions else whole.key):
            pairs = (
                separate(formula, model.variables) if isinstance(formula, Expression) else [(formula, ONE)]
            )
        for space, factor in pairs:
            constant = space.constant if isinstance(space, Expression) else None
            formulas = by_factor.setdefault(factor, [0.0] * len(whole.formulas))
            formulas[region] = space if constant is None else constant
    return [(replace(whole, formulas=tuple(formulas)), factor) for factor, formulas in by_factor.items()]
