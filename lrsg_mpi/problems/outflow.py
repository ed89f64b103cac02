"""The total of `-a du/dn` over a boundary, taken from the equations so that all outflows balance.

On Dirichlet facets it is minus the residual at their nodes. On the others it is what their condition says.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.assembly import add_loads
from lrsg_mpi.fem.space import Patch, Space
from lrsg_mpi.problems.columns import summed
from lrsg_mpi.problems.discretisation import LinearOutput, Separated
from lrsg_mpi.problems.integrals import Matrices, Sample, Vectors, integrate
from lrsg_mpi.problems.model import Form, FormTerm, OutputSpec
from lrsg_mpi.problems.setting import Setting
from lrsg_mpi.stochastic.distributions import Distribution

_Part = tuple[Array, Separated]  # on some of the local nodes; the one past the last stands for a constant


def outflow(
    setting: Setting, spec: OutputSpec, terms: Sequence[FormTerm], laws: Sequence[Distribution]
) -> LinearOutput:
    """Collective."""
    group, space = setting.group, setting.space
    equation = [term for term in terms if not term.output]
    own = [term for term in terms if term.output == spec.name]
    shares, *corners = next(term.patches for term in own if term.form == Form.OUTFLOW)
    is_whole = np.count_nonzero(shares.weights == 1) == np.count_nonzero(setting.fixed.weights == 0) > 0
    conditions = [term for term in own if term.form != Form.OUTFLOW]
    on_conditions = np.zeros(len(space.nodes))
    for patch in (space.patch(whole) for term in conditions for whole in term.patches):
        on_conditions[patch.nodes[patch.nodes >= 0]] = 1
    on_walls, shares = np.zeros(len(space.nodes)), space.patch(shares)
    on_walls[shares.nodes[:, 0]] = shares.weights[:, 0]
    is_whole &= not any(term.form in (Form.WIND, Form.REACTION) for term in equation)  # whose sums cancel
    if is_whole and setting.bound.model.is_lognormal:
        # The divided form conserves mass only up to the mesh's error. The balance itself has no diffusion.
        equation, on_walls = [t for t in equation if t.form != Form.DIFFUSION], np.ones(len(space.nodes))
    with group.together():
        parts = _residual(setting, equation, laws, -on_walls) + _residual(
            setting, conditions, laws, on_conditions
        )
        if any(len(patch.nodes) for patch in corners):
            parts.append(_fluxes(setting, equation, laws, corners))
    # The owned nodes are numbered in order, and then comes the constant.
    owned = np.append(space.owned, True)
    places = np.cumsum(owned) - 1
    kept = [(places[at[owned[at]]], replace(part, columns=part.columns[owned[at]])) for at, part in parts]
    total = summed(group, laws, int(places[-1]) + 1, kept)
    return LinearOutput(Separated(total.columns[:-1], total.factors), group.sum(total.columns[-1]), spec.unit)


def _residual(
    setting: Setting, terms: Sequence[FormTerm], laws: Sequence[Distribution], test: Array
) -> list[_Part]:
    """`test . (K u - f)` for these terms, as weights of u and a constant."""
    border, nodes = setting.space.around(test != 0)
    matrices = Matrices(border, [term for term in terms if term.form.is_bilinear], laws)
    loads = Vectors(border, [term for term in terms if term.form.is_load], laws)
    integrate(border, setting.rule, [matrices, loads])
    constants = -(test[nodes] * border.owned) @ loads.values
    return [
        (nodes, Separated(matrices.assembly.applied_from_left(test[nodes]), matrices.factors)),
        (np.array([len(test)]), Separated(constants[None], loads.factors)),
    ]


def _fluxes(
    setting: Setting, terms: Sequence[FormTerm], laws: Sequence[Distribution], patches: Sequence[Patch]
) -> _Part:
    """Each facet's weight times the mean of `-a du/dn` in the cell behind it."""
    marked = np.isin(setting.space.nodes, np.concatenate([patch.nodes.ravel() for patch in patches]))
    border, nodes = setting.space.around(marked)
    fluxes = Vectors(border, [term for term in terms if term.form == Form.DIFFUSION], laws)

    def add(sample: Sample) -> None:
        chunk = sample.chunk
        direction = _weighted_normals(border, sample, patches) / chunk.weights.sum(axis=1, keepdims=True)
        for term in fluxes.spreads:
            row, column = ([axis] for axis in term.axes) if term.axes else (slice(None), slice(None))
            test = -np.einsum("cqkd,cd->cqk", chunk.gradients[..., column], direction[:, row])
            for weights, first in fluxes.combined([term], sample.weights):
                add_loads(fluxes.values, chunk.nodes, test, weights, first)

    integrate(border, setting.rule, [], add)
    return nodes, fluxes.at(slice(None))


def _weighted_normals(space: Space, sample: Sample, patches: Sequence[Patch]) -> Array:
    """For each cell, the sum over its sides among the patches of their weight times their outer normal."""
    chunk = sample.chunk
    assert chunk.element is not None
    slopes = (chunk.weights[:, :, None, None] * chunk.gradients).sum(axis=1)
    total = np.zeros((len(slopes), slopes.shape[2]))
    weights: dict[frozenset[int], float] = {}
    for patch in patches:
        weights |= zip(map(frozenset, patch.nodes.tolist()), patch.weights.sum(axis=1), strict=True)
    for side in (list(side) for sides in chunk.element.facets.values() for side in sides):
        facets = space.nodes[chunk.nodes[:, side]].tolist()
        normals = slopes[:, side].sum(axis=1)  # the function that is 1 on a side rises towards it
        sizes = np.array([weights.get(frozenset(facet), 0.0) for facet in facets])
        total += normals * (sizes / np.linalg.norm(normals, axis=1))[:, None]
    return total
