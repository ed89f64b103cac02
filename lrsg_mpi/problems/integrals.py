"""The integrals of a list of terms over one process's cells and facets."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.assembly import (
    Assembly,
    CellChunk,
    add_loads,
    cell_chunks,
    leaning_gradients,
    streamline_weights,
)
from lrsg_mpi.fem.geometry import interpolate
from lrsg_mpi.fem.nodal_forms import NodalForm
from lrsg_mpi.fem.space import Patch, Space
from lrsg_mpi.problems.columns import Columns, Spread, runs_of
from lrsg_mpi.problems.discretisation import Separated
from lrsg_mpi.problems.field_values import Field
from lrsg_mpi.problems.model import Form, FormTerm, Series
from lrsg_mpi.stochastic.distributions import Distribution


@dataclass(frozen=True)
class Rule:
    """What all integrals of one problem share."""

    gauss_points: int
    means: Sequence[tuple[float, FormTerm]]  # the diffusion and the wind that streamline diffusion follows

    @property
    def has_wind(self) -> bool:
        return any(term.form == Form.WIND for _, term in self.means)


class Sample:
    """The terms' functions in one run of cells. Each is evaluated once, whoever asks for it."""

    def __init__(self, space: Space, rule: Rule, chunk: CellChunk, nodal: dict[Series | Spread, Any]) -> None:
        self.space, self.rule, self.chunk, self._nodal = space, rule, chunk, nodal
        self._data = space.data
        self._values: dict[Field | tuple[Series, bool], Array] = {}

    def field(self, field: Field) -> Array:
        if field not in self._values:
            self._values[field] = field.at(self.chunk, self._data)
        return self._values[field]

    def fields(self, term: FormTerm) -> Array:
        """Their product, which broadcasts to (cells, places)."""
        product = self.field(term.fields[0]) if term.fields else np.ones((1, 1))
        for other in term.fields[1:]:
            product = product * self.field(other)
        return product

    def _at_nodes(self, series: Series) -> Array:
        if series not in self._nodal:
            self._nodal[series] = series.functions(self.space.points)
        return self._nodal[series]

    def by_column(self, term: FormTerm, spread: Spread) -> list[tuple[Array, int]]:
        """What its series adds to each run of columns, at all local nodes, and the run's first column."""
        assert term.series is not None
        if spread not in self._nodal:
            self._nodal[spread] = spread.in_runs(self._at_nodes(term.series))
        return self._nodal[spread]

    def series(self, series: Series, *, centres: bool) -> Array:
        """(cells, places, functions), or with `centres` one place."""
        if (series, centres) not in self._values:
            chunk = self.chunk
            if centres or chunk.is_affine or series.is_interpolated:
                shapes = chunk.shape_values.mean(axis=0, keepdims=True) if centres else chunk.shape_values
                values = interpolate(self._at_nodes(series), chunk.nodes, shapes)
            else:
                places = chunk.coordinates
                values = series.functions(places.reshape(-1, places.shape[2])).reshape(*places.shape[:2], -1)
            self._values[series, centres] = series.then(values) if series.then else values
        return self._values[series, centres]

    def weights(self, term: FormTerm) -> Array:
        """Its function times the quadrature weights: (cells, places of `pair`, functions of its series)."""
        chunk = self.chunk
        weights: Array = chunk.weights * self.fields(term)
        lumped = term.form == Form.DIFFUSION and chunk.is_affine
        if lumped:
            weights = weights @ np.ones((weights.shape[1], 1))
        if term.series is None:
            return weights[:, :, None]
        return weights[:, :, None] * self.series(term.series, centres=lumped)

    def nodal_form(self, term: FormTerm) -> NodalForm:
        """The form of a term that `is_nodal`, apart from its series."""
        chunk, axes = self.chunk, list(term.axes)
        weights, gradients = chunk.weights * self.fields(term), chunk.gradients
        shapes = chunk.shape_values[None, :, :, None]
        if term.form == Form.DRIFT:
            pair = (gradients[..., axes[::-1]], gradients[..., axes] / 2) if axes else (gradients, gradients)
            return NodalForm(chunk.nodes, -weights, shapes[..., 0], *pair)
        trial = gradients[..., axes] if term.form == Form.WIND else shapes
        if term.form == Form.LOAD:
            trial = np.ones((1, 1, 1, 1))
        return NodalForm(chunk.nodes, weights, self.test.reshape(-1, *shapes.shape[1:3]), trial, shapes)

    def pair(self, term: FormTerm) -> tuple[Array, Array]:
        """The test and trial functions of its form: (cells, places, nodes, components)."""
        chunk, axes = self.chunk, list(term.axes)
        gradients = chunk.gradients
        if term.form == Form.DIFFUSION:
            if not axes:
                return self.test_gradients, gradients
            return self.test_gradients[..., axes] / 2, gradients[..., axes[::-1]]
        shape = (*chunk.weights.shape, chunk.nodes.shape[1], 1)
        trial = gradients[..., axes] if term.form == Form.WIND else chunk.shape_values[..., None]
        return np.broadcast_to(self.test[..., None], shape), np.broadcast_to(trial, shape)

    @cached_property
    def wind(self) -> list[Array]:
        """The mean wind along each axis."""
        wind = [np.zeros((1, 1))] * self.chunk.gradients.shape[3]
        for mean, term in self.rule.means:
            if term.form == Form.WIND:
                wind[term.axes[0]] = wind[term.axes[0]] + mean * self.fields(term)
        return wind

    @cached_property
    def leaning(self) -> Array:
        """Each cell's weight of streamline diffusion."""
        chunk = self.chunk
        wind = np.stack([chunk.mean(component) for component in self.wind], axis=1)
        heading = wind / np.maximum(np.linalg.norm(wind, axis=1, keepdims=True), np.finfo(float).tiny)
        diffusion = np.zeros(len(wind))
        for mean, term in self.rule.means:
            if term.form == Form.DIFFUSION:
                diffusion += mean * chunk.mean(self.fields(term)) * heading[:, list(term.axes)].prod(axis=1)
        return streamline_weights(chunk, wind, diffusion)

    @cached_property
    def test(self) -> Array:
        """The test functions, which lean upwind where needed: (places, nodes), or that for each cell."""
        chunk = self.chunk
        if not (self.rule.has_wind and self.leaning.any()):
            return chunk.shape_values
        along = sum(part[:, :, None] * chunk.gradients[..., axis] for axis, part in enumerate(self.wind))
        return chunk.shape_values + self.leaning[:, None, None] * along

    @cached_property
    def test_gradients(self) -> Array:
        """What diffusion is tested with: (cells, places, nodes, dim)."""
        chunk = self.chunk
        if chunk.element is None or chunk.element.order == 1 or self.test is chunk.shape_values:
            return chunk.gradients
        terms = [(m, t) for m, t in self.rule.means if t.form == Form.DIFFUSION and len(set(t.axes)) < 2]
        diffusion = sum(mean * chunk.mean(self.fields(term)) for mean, term in terms)
        return leaning_gradients(chunk, self.test - chunk.shape_values, self.leaning * diffusion)


def sweep(space: Space, rule: Rule, visitors: Sequence[Callable[[Sample], None]]) -> None:
    """Show each run of cells to all visitors."""
    nodal: dict[Series | Spread, Any] = {}
    with np.errstate(over="ignore", invalid="ignore"):
        for chunk in cell_chunks(space.points, space.cells, rule.gauss_points) if visitors else ():
            sample = Sample(space, rule, chunk, nodal)
            for visit in visitors:
                visit(sample)


class _Sum:
    """Terms that add up to one random matrix or vector."""

    def __init__(self, space: Space, terms: Sequence[FormTerm], laws: Sequence[Distribution]) -> None:
        columns = Columns(laws)
        self.space, self.factors = space, columns.factors
        self.spreads = {term: columns.spread(term.factors) for term in terms}
        self.in_cells = [term for term in terms if term.form.is_in_cells]  # those still to be integrated

    def combined(
        self, terms: Sequence[FormTerm], weights_of: Callable[[FormTerm], Array]
    ) -> Iterator[tuple[Array, int]]:
        """The terms' weights in each run of columns, and its first column."""
        used = np.unique(np.concatenate([self.spreads[term].used for term in terms]))
        total = None
        for term in terms:
            weights = weights_of(term)
            total = np.zeros((*weights.shape[:2], len(used))) if total is None else total
            self.spreads[term].add(weights, total, used)
        assert total is not None
        return ((total[:, :, run], int(used[run.start])) for run in runs_of(used))

    def _nodal_forms(self, sample: Sample) -> Iterator[tuple[NodalForm, Array, int]]:
        """Each nodal term's form, with its functions in each run of columns, and the run's first column."""
        for term in (term for term in self.in_cells if term.is_nodal):
            form = sample.nodal_form(term)
            yield from ((form, *run) for run in sample.by_column(term, self.spreads[term]))

    def _on_patches(self) -> Iterator[tuple[FormTerm, Patch, Array, int]]:
        for term in self.spreads:
            for whole in term.patches:
                patch = self.space.patch(whole)
                if len(patch.nodes):
                    weights = _patch_weights(term, patch)
                    for run in self.combined([term], {term: weights}.__getitem__):
                        yield term, patch, *run


def _patch_weights(term: FormTerm, patch: Patch) -> Array:
    if term.series is None:
        return patch.weights[:, :, None]
    values = term.series.functions(patch.coordinates.reshape(-1, patch.coordinates.shape[2]))
    values = term.series.then(values) if term.series.then else values
    return patch.weights[:, :, None] * values.reshape(*patch.weights.shape, -1)


class Matrices(_Sum):
    """`sum_l factors[l] K_l` for bilinear terms. Set `is_folded` before they are filled, if at all."""

    is_folded = False

    @cached_property
    def assembly(self) -> Assembly:
        return Assembly(self.space, len(self.factors), folded=self.is_folded)

    def add_cells(self, sample: Sample) -> None:
        alike: dict[object, list[FormTerm]] = {}
        for term in (term for term in self.in_cells if not term.is_nodal):
            alike.setdefault((term.form, term.axes), []).append(term)
        for form, functions, first in self._nodal_forms(sample):
            form.add_to_matrices(self.assembly, functions, first)
        for terms in alike.values():
            test, trial = sample.pair(terms[0])
            for weights, first in self.combined(terms, sample.weights):
                self.assembly.add(sample.chunk.nodes, test, trial, weights, first)

    def add_patches(self) -> None:
        for term, patch, weights, first in self._on_patches():
            whole = (patch.nodes >= 0).all(axis=1)
            shapes = np.broadcast_to(
                patch.shape_values[..., None], (whole.sum(), *patch.shape_values.shape, 1)
            )
            if self.assembly.add(patch.nodes[whole], shapes, shapes, weights[whole], first):
                raise InputError(
                    f"boundary.{term.boundary}: some of its facets are no sides of cells. Correct them."
                )


class Vectors(_Sum):
    """`sum_j factors[j] values[:, j]` for linear terms. It is complete at the owned nodes only."""

    @cached_property
    def values(self) -> Array:
        return np.zeros((len(self.space.nodes), len(self.factors)))

    def add_cells(self, sample: Sample) -> None:
        for form, functions, first in self._nodal_forms(sample):
            form.add_to_loads(self.values, functions, first)
        if terms := [term for term in self.in_cells if not term.is_nodal]:
            test = sample.chunk.shape_values if terms[0].output else sample.test
            for weights, first in self.combined(terms, sample.weights):
                add_loads(self.values, sample.chunk.nodes, test, weights, first)

    def add_patches(self) -> None:
        for _, patch, weights, first in self._on_patches():
            add_loads(self.values, patch.nodes, patch.shape_values, weights, first)

    def at(self, nodes: Array | slice) -> Separated:
        return Separated(self.values[nodes], self.factors)


def integrate(
    space: Space, rule: Rule, sums: Sequence[Matrices | Vectors], *visitors: Callable[[Sample], None]
) -> None:
    """Fill each of `sums`, in one pass over the cells that the visitors see too."""
    sweep(space, rule, [*visitors, *(total.add_cells for total in sums if total.in_cells)])
    with np.errstate(over="ignore", invalid="ignore"):
        for total in sums:
            total.add_patches()
