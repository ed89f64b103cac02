"""The terms that separate by axis on a lattice, which need no pass over its cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.box import Lattice
from lrsg_mpi.fem.space import Space
from lrsg_mpi.fem.tensor_grid import AxisProduct, TensorRule
from lrsg_mpi.problems.columns import Spread
from lrsg_mpi.problems.field_values import Field
from lrsg_mpi.problems.integrals import Matrices, Rule, Vectors, sweep
from lrsg_mpi.problems.model import Form, FormTerm

_SAMPLED_CELLS = {2: 48, 3: 12}  # along an axis, where the coefficient's worst case is looked for
_LARGEST = 1e30  # of a factor; past it the pass over the cells takes over, and says what is wrong


class _Inseparable(Exception):
    pass


@dataclass
class _Product:
    """Stands in for an array while an expression runs: a function of each of some axes, multiplied."""

    factors: dict[int, Array]

    def __array_function__(self, *_: Any) -> Any:
        raise _Inseparable

    def __array_ufunc__(self, function: np.ufunc, _: str, *operands: Any) -> "_Product":
        axes = sorted({axis for each in operands if isinstance(each, _Product) for axis in each.factors})
        if len(axes) > 1 and function not in (np.multiply, np.divide, np.negative, np.positive):
            raise _Inseparable
        tables = [each.factors if isinstance(each, _Product) else {axes[0]: each} for each in operands]
        if len(tables) == 1:
            return _Product(tables[0] | {axes[0]: function(tables[0][axes[0]])})
        return _Product({axis: function(*(table.get(axis, 1.0) for table in tables)) for axis in axes})


class ByAxis:
    """Takes from the sums the terms that it can fill."""

    def __init__(self, lattice: Lattice, space: Space, rule: Rule) -> None:
        self.lattice, self.rule = lattice, rule
        self.tensor = TensorRule(lattice, space, rule.gauss_points)
        self.dim = len(lattice.axes)
        self.stabilised_cells = 0
        self.nonzero: set[str] = set()  # the keys of the fields that were seen not to vanish

    def fill_matrices(self, matrices: Matrices) -> bool:
        """All terms in the cells but the drift, or none."""
        drift = [term for term in matrices.in_cells if term.form == Form.DRIFT]
        try:
            self._require_positive_mean()
            tests = self._tests()
            products = [
                product
                for term in matrices.in_cells
                if term not in drift
                for product in self._products(term, matrices.spreads[term], tests)
            ]
        except _Inseparable:
            return False
        matrices.assembly = self.tensor.assemble(products, len(matrices.factors), folded=matrices.is_folded)
        matrices.in_cells = drift
        return True

    def fill_vectors(self, vectors: Vectors) -> None:
        for term in list(vectors.in_cells):
            try:
                tests = [(None, {})] if term.output else self._tests()
                products = self._products(term, vectors.spreads[term], tests)
            except _Inseparable:
                continue
            for product in products:
                self.tensor.add_loads(product, vectors.values)
            vectors.in_cells.remove(term)

    def sampled_cells(self) -> Space:
        """A few of this process's cells, evenly spread and the same for any number of processes."""
        space = self.tensor.space
        picked = [np.zeros(size - 1, dtype=bool) for size in self.lattice.shape]
        for cells in picked:
            cells[np.linspace(0, len(cells) - 1, _SAMPLED_CELLS[self.dim]).round().astype(int)] = True
        layer = self.lattice.node_count // self.lattice.shape[-1]
        picked[-1] = picked[-1][space.nodes.min() // layer : space.nodes.max() // layer]
        return space.subspace([reduce(np.logical_and.outer, picked[::-1]).ravel()])[0]

    def _field(self, field: Field) -> dict[int, Array]:
        if field.can_jump:
            raise _Inseparable
        formula = field.formulas[0]
        places = [_Product({axis: at}) for axis, at in enumerate(self.tensor.places)]
        value = formula(*places) if callable(formula) else formula
        factors = value.factors if isinstance(value, _Product) else {0: np.full((1, 1), value)}
        if not all(np.abs(factor).max() < _LARGEST for factor in factors.values()):
            raise _Inseparable
        if all(factor.any() for factor in factors.values()):
            self.nonzero.add(field.key)
        return factors

    def _factors(self, term: FormTerm) -> list[Array]:
        """By axis: (cells, places, functions of its series)."""
        factors = [np.ones((*at.shape, 1)) for at in self.tensor.places]
        if term.series is not None:
            if term.series.along is None:
                raise _Inseparable
            factors = [term.series.along(axis, at) for axis, at in enumerate(self.tensor.places)]
        for field in term.fields:
            for axis, values in self._field(field).items():
                factors[axis] = factors[axis] * values[:, :, None]
        return factors

    def _require_positive_mean(self) -> None:
        """Unless a bound shows it, every cell has to be looked at. So has each with a varying tensor."""
        least = np.zeros(self.dim)
        for mean, term in self.rule.means:
            if term.form != Form.DIFFUSION:
                continue
            if len(set(term.axes)) > 1:
                if not all(field.is_constant for field in term.fields):
                    raise _Inseparable
                continue
            ends = [np.array([factor.min(), factor.max()]) for factor in self._factors(term)]
            least[term.axes[0] if term.axes else slice(None)] += np.min(mean * math.prod(np.ix_(*ends)))
        if least.min() <= 0:
            raise _Inseparable

    def _tests(self) -> list[tuple[int | None, dict[int, Array]]]:
        """The parts of a test function that leans upwind: its derivative's axis, and weights by axis."""
        if not self.rule.has_wind:
            return [(None, {})]
        if not all(field.is_constant for _, term in self.rule.means for field in term.fields):
            raise _Inseparable
        blowing = sorted({term.axes[0] for _, term in self.rule.means if term.form == Form.WIND})
        axes = self.lattice.axes
        uneven = [axis for axis in blowing if np.ptp(np.diff(axes[axis])) > 1e-9 * np.diff(axes[axis]).min()]
        if len(uneven) > 1:
            raise _Inseparable
        # The weight varies along one axis at most, so one strip of cells shows it.
        along = (uneven or blowing)[0]
        strip = Lattice(tuple(a if i == along else a[:2] for i, a in enumerate(axes)), self.lattice.cell_type)
        seen: list[tuple[Array, list[Array]]] = []
        sweep(strip.space(Group(), np.empty(0, int)), self.rule, [lambda s: seen.append((s.leaning, s.wind))])
        leaning, wind = np.concatenate([part for part, _ in seen]), seen[0][1]
        self.stabilised_cells = np.count_nonzero(leaning) * (self.lattice.cell_count // len(leaning))
        leaners = blowing if leaning.any() else []
        return [(None, {}), *((axis, {along: leaning[:, None, None] * wind[axis]}) for axis in leaners)]

    def _products(
        self, term: FormTerm, spread: Spread, tests: Sequence[tuple[int | None, dict[int, Array]]]
    ) -> list[AxisProduct]:
        means, random = np.flatnonzero(spread.means), np.flatnonzero(spread.scales)
        factors = [factor[:, :, np.concatenate([means, random])] for factor in self._factors(term)]
        factors[0] = factors[0] * np.concatenate([spread.means[means], spread.scales[random]])
        targets = np.concatenate([np.zeros_like(means), spread.columns[random]])
        if not len(targets):
            return []
        if term.form != Form.DIFFUSION:
            trial = term.axes[0] if term.form == Form.WIND else None
            return [
                AxisProduct(
                    [f * weights.get(axis, 1.0) for axis, f in enumerate(factors)], targets, test, trial
                )
                for test, weights in tests
            ]
        if len(set(term.axes)) < 2:
            return [AxisProduct(factors, targets, axis, axis) for axis in term.axes[:1] or range(self.dim)]
        halved = [factors[0] / 2, *factors[1:]]
        return [AxisProduct(halved, targets, *axes) for axes in (term.axes, term.axes[::-1])]
