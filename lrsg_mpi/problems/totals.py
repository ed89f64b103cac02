"""What the sources put in, at the variables' means, for the user to hold against what was meant."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lrsg_mpi.fem.space import Space
from lrsg_mpi.problems.integrals import Vectors
from lrsg_mpi.problems.model import Form, FormTerm
from lrsg_mpi.problems.setting import Setting
from lrsg_mpi.stochastic.distributions import Distribution
from lrsg_mpi.stochastic.factors import Factor

_PLACES = {Form.LOAD: "in the cells", Form.POINT_LOAD: "at points", Form.BOUNDARY_LOAD: "as flux"}
_ROUNDING = 1e-10


def mean_sources(space: Space, terms: Sequence[FormTerm], laws: Sequence[Distribution]) -> dict[str, Vectors]:
    """Empty vectors for the means of the sources among `terms`, by where they act."""
    by_place: dict[str, list[FormTerm]] = {}
    for term in terms:
        if term.form in _PLACES and not term.output and (term.is_flux or not term.boundary):
            mean = Factor.constant(term.factor.expectation(laws))
            by_place.setdefault(_PLACES[term.form], []).append(replace(term, factor=mean))
    return {place: Vectors(space, own, laws) for place, own in by_place.items()}


def totals_of(setting: Setting, sources: dict[str, Vectors]) -> list[str]:
    """The summary's note, once the vectors are filled. Collective."""
    if not sources:
        return []
    nodal = np.array([vectors.values[setting.space.owned, 0] for vectors in sources.values()])
    totals, sizes = setting.group.sum(np.array([nodal.sum(axis=1), np.abs(nodal).sum(axis=1)]))
    parts = ", ".join(f"{_shown(*pair)} {place}" for place, *pair in zip(sources, totals, sizes, strict=True))
    detail = f": {parts}" if len(sources) > 1 else ""
    return [f"The mean sources add up to {_shown(totals.sum(), sizes.sum())}{detail}."]


def _shown(total: float, size: float) -> str:
    return f"{total if abs(total) > _ROUNDING * size else 0:.5g}"
