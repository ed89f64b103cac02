"""How a random field enters the terms."""

from dataclasses import replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.problems.binding import BoundModel
from lrsg_mpi.problems.model import FormTerm, Series
from lrsg_mpi.stochastic.expansion import Expansion
from lrsg_mpi.stochastic.factors import Factor
from lrsg_mpi.stochastic.modes import Modes

_FIRST_MODES = 20  # where the solver is to find how many it needs


def expansion_of(group: Group, bound: BoundModel, modes: int | None) -> Expansion | None:
    """The KL expansion on the model's domain, with about `modes` modes if given. Collective."""
    field = bound.model.random_field
    if field is None:
        return None
    centres = volumes = bounds = nodes = None
    with group.together():
        if bound.lattice is not None and not field.angle:
            bounds = bound.lattice.bounds
        elif group.is_root:
            centres, volumes, nodes = bound.domain_rule()
            bounds = np.array([nodes.min(axis=0), nodes.max(axis=0)])
    if modes is None and bound.model.is_lognormal and not field.is_fixed:
        modes = _FIRST_MODES
    with blame("diffusion.field"):
        try:
            return field.expand(group, centres, volumes, bounds, modes=modes, nodes=nodes)
        except InputError:
            if modes or field.is_fixed:
                raise
        # The default share of the variance is out of reach. The solution needs far less of a rough field.
        return field.expand(group, centres, volumes, bounds, modes=_FIRST_MODES, nodes=nodes)


def series_of(modes: Modes, bound: BoundModel) -> Series:
    """`sum_m modes[m] xi_m`."""
    along = modes.along if modes.are_products and bound.lattice is not None else None
    germs = [Factor.germ(mode) for mode in range(len(modes))]
    return Series(modes.evaluate, germs, bound.is_fine and along is None, along)


def shifted(terms: list[FormTerm], count: int) -> list[FormTerm]:
    """With `count` more variables before theirs."""

    def shift(factor: Factor) -> Factor:
        return Factor(tuple((w, tuple((m + count, f) for m, f in product)) for w, product in factor.products))

    return [replace(term, factor=shift(term.factor)) for term in terms]


def frozen(terms: list[FormTerm], germs: Array) -> list[FormTerm]:
    """With their variables at these germs."""
    return [replace(term, factor=Factor.constant(float(term.factor(germs[None])[0]))) for term in terms]
