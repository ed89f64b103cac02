"""The terms for `a = coefficient * exp(g)`, by the divided form (Ullmann, Elman and Ernst, 2012).

Divided by exp(g), the equation is affine in g: each mode gives one drift term. In return all data get the
factor exp(-g), and outflows the factor exp(g). Both are short sums, fitted where they are needed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.assembly import add_loads
from lrsg_mpi.problems.fingerprints import scrambled
from lrsg_mpi.problems.integrals import Sample, sweep
from lrsg_mpi.problems.model import Form, FormTerm, Series
from lrsg_mpi.problems.setting import Setting
from lrsg_mpi.stochastic.exponential_field import ExponentialField
from lrsg_mpi.stochastic.factors import ONE, Factor
from lrsg_mpi.stochastic.modes import Modes

# By the forms that share a fit: its error relative to the standard deviation of exp(g), and the most terms.
# The error is orthogonal to the fit, so statistics move by about its square. A term of the operator has a
# dense Galerkin matrix, and costs far more than one of a load.
_FITS = {
    (Form.LOAD,): (0.02, 300),
    (Form.WIND, Form.REACTION): (0.05, 120),
    (Form.BOUNDARY_MASS, Form.BOUNDARY_LOAD): (0.02, 200),
    (Form.POINT_LOAD,): (1e-4, 300),
    (Form.OUTFLOW,): (0.01, 300),
}
_DOUBTFUL_FIT = 0.1  # whose square is the default accuracy
_PLACES = 6000  # that a fit looks at
_NEGLIGIBLE = 1e-4  # of a term's largest nodal weight


class DividedForm:
    """Collective. The modes are the first variables of the terms."""

    def __init__(self, setting: Setting, terms: Sequence[FormTerm], modes: Modes) -> None:
        self._setting, self._modes = setting, modes
        self.warnings: list[str] = []
        equation = [term for term in terms if not term.output]
        diffusion = [term for term in equation if term.form == Form.DIFFUSION]
        field = Series(modes.evaluate, [Factor.germ(mode) for mode in range(len(modes))], True)
        series = {}
        for forms in list(_FITS)[:-1]:
            if own := [term for term in equation if term.form in forms]:
                series |= dict.fromkeys(own, self._fit(forms, -1, self._places(own)))
        drift = [replace(term, form=Form.DRIFT, series=field) for term in diffusion]
        self.divided = [*drift, *(replace(term, series=series.get(term)) for term in terms)]

        self.plain = list(terms)
        if walls := [p.nodes.ravel() for term in terms if term.form == Form.OUTFLOW for p in term.patches]:
            space = setting.space
            near = np.zeros(len(space.nodes))
            near[space.around(np.isin(space.nodes, np.concatenate(walls)))[1]] = 1
            growth = self._fit((Form.OUTFLOW,), 1, self._nodes_by_weight(near))
            self.plain = [replace(term, series=growth) if term in diffusion else term for term in terms]

    def _fit(self, forms: tuple[Form, ...], sign: int, places: Array) -> Series:
        group = self._setting.group
        fit = ExponentialField.fit(group, self._modes, places, *_FITS[forms])
        if fit.error > _DOUBTFUL_FIT:
            self.warnings.append(
                f"The lognormal field is too rough for its product with the {' or '.join(forms)} terms: "
                f"{len(fit)} terms leave an error of {fit.error:.0%} in it. That may move the statistics by "
                f"about {fit.error**2:.1%}, which the estimates leave out. Check with `lrsg sample --exact`."
            )
        return Series(fit.shapes, fit.factors(sign), True)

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


def realised(terms: Sequence[FormTerm], modes: Modes, germs: Array) -> list[FormTerm]:
    """The symmetric form, with the field at these germs of its modes."""
    weights = modes.weights * germs if modes.weights.ndim == 1 else modes.weights @ germs
    field = Series(replace(modes, weights=weights[:, None]).evaluate, [ONE], True, then=np.exp)
    return [replace(term, series=field) if term.form == Form.DIFFUSION else term for term in terms]
