"""The terms for `a = coefficient * exp(g)`, by the divided form (Ullmann, Elman and Ernst, 2012).

Divided by exp(g), the equation is affine in g: each mode gives one drift term. In return all data get the
factor exp(-g), and outflows the factor exp(g). Both are short sums, fitted where they are needed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.assembly import add_loads
from lrsg_mpi.problems.discretisation import Discretisation, LinearOutput
from lrsg_mpi.problems.fingerprints import scrambled
from lrsg_mpi.problems.integrals import Sample, sweep
from lrsg_mpi.problems.model import Form, FormTerm, Series
from lrsg_mpi.problems.setting import Setting
from lrsg_mpi.stochastic.exponential_field import ExponentialField
from lrsg_mpi.stochastic.factors import ONE, Factor, Univariate
from lrsg_mpi.stochastic.modes import Modes


@dataclass(frozen=True)
class _Fit:
    """Terms that balance each other share one, so that its error leaves the balance intact."""

    name: str
    effect: float  # the statistics' error over the fit's, each relative to the standard deviation
    most_terms: int
    smoothing: float = 0.0  # a longer fit leaves finer errors: the effect falls with this power of its terms


# A solve smooths the error of a source. A term of the operator has a dense Galerkin matrix, so it is dear.
_SOURCE = _Fit("source", 0.15, 400, smoothing=2 / 3)
_TRANSPORT = _Fit("wind or reaction", 1.0, 150)
_OUTFLOW = _Fit("outflows", 1.0, 400)
_FITS = {
    Form.LOAD: _SOURCE,
    Form.POINT_LOAD: _Fit("point sources", 1.0, 400),
    **dict.fromkeys((Form.WIND, Form.REACTION), _TRANSPORT),
    **dict.fromkeys((Form.BOUNDARY_MASS, Form.BOUNDARY_LOAD), _Fit("boundary conditions", 0.5, 200)),
}
_FOR_FIT = 0.5  # the share of the accuracy that a fit aims at
_SHORT_FIT = 60  # terms, up to which `effect` holds
_LOOSEST_FIT = 0.05
_GAP_PER_FINENESS = 5.0  # smooth solutions have under 1; the rest is for corners and wells
_SAMPLED_CELLS = 200
_PLACES = 6000  # that a fit looks at
_NEGLIGIBLE = 1e-4  # of a term's largest nodal weight


class DividedForm:
    """The `divided` terms are solved, and the `plain` ones give the outflows. Collective.

    The modes are the first variables of the terms. If they are `probes`, only a perturbation of second order
    in them is asked for.
    """

    def __init__(self, setting: Setting, terms: Sequence[FormTerm], modes: Modes, *, probes: bool) -> None:
        self._setting, self._modes, self._are_probes = setting, modes, probes
        self.shortfall = ""  # why the terms cannot give the accuracy
        equation = [term for term in terms if not term.output]
        diffusion = [term for term in equation if term.form == Form.DIFFUSION]
        fits = {term: _FITS[term.form] for term in equation if term.form in _FITS}
        if _TRANSPORT in fits.values():
            fits = {term: _TRANSPORT if fit == _SOURCE else fit for term, fit in fits.items()}
        series: dict[FormTerm, Series] = {}
        for fit in dict.fromkeys(fits.values()):
            own = [term for term in fits if fits[term] == fit]
            series |= dict.fromkeys(own, self._exponential(-1, fit, partial(self._places, own)))
        field = Series(modes.evaluate, [Factor.germ(mode) for mode in range(len(modes))], True)
        drift = [replace(term, form=Form.DRIFT, series=field) for term in diffusion]
        self.divided = [*drift, *(replace(term, series=series.get(term)) for term in terms)]

        self.plain = list(terms)
        if walls := [p.nodes.ravel() for term in terms if term.form == Form.OUTFLOW for p in term.patches]:
            growth = self._exponential(1, _OUTFLOW, partial(self._beside, np.concatenate(walls)))
            self.plain = [replace(term, series=growth) if term in diffusion else term for term in terms]

    def _exponential(self, sign: int, fit: _Fit, places: Callable[[], Array]) -> Series:
        """`exp(sign g)`"""
        if self._are_probes:
            return _second_order(self._modes, sign)
        accuracy = self._setting.bound.model.accuracy
        tolerance = min(_FOR_FIT * accuracy / fit.effect, _LOOSEST_FIT)
        fitted = partial(ExponentialField.fit, self._setting.group, self._modes, places())
        found = fitted(tolerance, fit.most_terms)
        if fit.smoothing and len(found) < _SHORT_FIT:  # a short fit's error is too coarse to be smoothed
            found = fitted(tolerance / 10, _SHORT_FIT)
        error = fit.effect * found.error * min(_SHORT_FIT / len(found), 1) ** fit.smoothing
        if error > accuracy:
            self.shortfall = (
                f"The lognormal field is too rough for its product with the {fit.name}: {len(found)} terms "
                f"may leave an error of {error:.2g} of the spread, over the accuracy "
                f"{accuracy:g}. Ask for less accuracy; `lrsg sample --exact` gives the quantities without it."
            )
        return Series(found.shapes, found.factors(sign), True)

    def _beside(self, walls: Array) -> Array:
        """Places in the cells at these nodes."""
        space = self._setting.space
        near = np.zeros(len(space.nodes))
        near[space.around(np.isin(space.nodes, walls))[1]] = 1
        return self._nodes_by_weight(near)

    def _places(self, terms: Sequence[FormTerm]) -> Array:
        """Where these terms act. They are the same on any number of processes, and rank 0 has them."""
        setting, space = self._setting, self._setting.space
        if not terms[0].form.is_in_cells:
            places = [patch.coordinates[patch.weights != 0] for term in terms for patch in term.patches]
            return np.unique(np.concatenate([space.points[:0], *places]), axis=0)
        if any(all(part.is_constant for part in term.fields) for term in terms):
            return self._nodes_by_weight(np.ones(len(space.nodes)))
        sizes = np.zeros((len(space.nodes), len(terms)))

        def add(sample: Sample) -> None:
            chunk = sample.chunk
            weights = np.dstack([np.abs(chunk.weights * sample.fields(term)) for term in terms])
            add_loads(sizes, chunk.nodes, np.abs(chunk.shape_values), weights, 0)

        with setting.group.together():
            sweep(space, setting.rule, [add])
        largest = [setting.group.max(column[space.owned].max(initial=0)) or 1.0 for column in sizes.T]
        return self._nodes_by_weight((sizes / largest).max(axis=1))

    def _nodes_by_weight(self, weights: Array) -> Array:
        """The coordinates of a sample of the nodes, drawn by their own numbers in proportion to `weights`."""
        space = self._setting.space
        own = np.flatnonzero(space.owned & (weights > _NEGLIGIBLE))
        rows = np.column_stack([scrambled(space.nodes[own]) / weights[own], space.points[own]])
        rows = np.concatenate([rows[:0], *self._setting.group.gather(rows[np.argsort(rows[:, 0])[:_PLACES]])])
        return rows[np.argsort(rows[:, 0])[:_PLACES], 1:]


def most_form_gap(setting: Setting, modes: Modes) -> float:
    """A generous guess at how far the two forms' statistics differ, relative to the spread. Collective."""
    space, step, variance = setting.space, 0.0, 0.0
    every = sum(setting.bound.cell_counts.values()) // _SAMPLED_CELLS + 1
    for block in space.cells.values():
        # Chosen by the nodes' own numbers, so that the processes do not matter.
        chosen = block[scrambled(space.nodes[block[:, 0]]) >> np.uint64(32) < 2**32 / every]
        values = modes.evaluate(space.points[chosen.ravel()]).reshape(*chosen.shape, len(modes))
        step = max(step, np.square(values - values[:, :1]).sum(axis=2).max(initial=0))
        variance = max(variance, np.square(values).sum(axis=2).max(initial=0))
    step, variance = setting.group.max(step), setting.group.max(variance)
    fineness = step / min(variance or 1.0, 1.0)  # about the square of a cell's size over the field's length
    return float(np.sqrt(fineness) if setting.rule.has_wind else _GAP_PER_FINENESS * fineness)


def _second_order(modes: Modes, sign: int) -> Series:
    """`exp(sign g)` with the right value and slopes at g = 0, and the right mean to second order."""

    def functions(points: Array) -> Array:
        values = modes.evaluate(points)
        return np.column_stack([np.ones(len(points)), sign * values, np.square(values).sum(axis=1) / 2])

    germs = [Factor.germ(mode) for mode in range(len(modes))]
    return Series(functions, [ONE, *germs, Factor.of([(0, Univariate(power=2))])], True)


def mark_source_driven(parts: Discretisation, group: Group) -> None:
    """Between walls of one head, sources set the flux, and du/dn is that smooth flux times exp(-g).

    An outflow's exp(g) must then undo that product. Projecting it would magnify what the basis lacks.
    """
    highs, lows = (
        np.max(group.allgather(side.max(axis=0, initial=-np.inf).tolist()), axis=0)
        for side in (parts.dirichlet.columns, -parts.dirichlet.columns)
    )
    if (highs + lows <= 0).all():
        for output in parts.outputs.values():
            if isinstance(output, LinearOutput):
                output.undoing = True


def realised(terms: Sequence[FormTerm], modes: Modes, germs: Array) -> list[FormTerm]:
    """The symmetric form, with the field at these germs of its modes."""
    weights = modes.weights * germs if modes.weights.ndim == 1 else modes.weights @ germs
    field = Series(replace(modes, weights=weights[:, None]).evaluate, [ONE], True, then=np.exp)
    return [replace(term, series=field) if term.form == Form.DIFFUSION else term for term in terms]
