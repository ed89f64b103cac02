"""The coefficient, and its product with a gradient, at the nodes of a recorded problem.

Neither is continuous. A node gets the mean of what the cells around it give, weighted by their sizes.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np
import scipy.sparse as sp

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.assembly import Assembly, CellChunk, add_loads
from lrsg_mpi.fem.elements import ELEMENTS, Element
from lrsg_mpi.problems import random_terms
from lrsg_mpi.problems.benchmarks import ConvectionDiffusion, Diffusion
from lrsg_mpi.problems.binding import BoundModel
from lrsg_mpi.problems.field_values import NODE_DATA
from lrsg_mpi.problems.integrals import Sample, sweep
from lrsg_mpi.problems.model import Form, FormTerm, Series
from lrsg_mpi.problems.model_problem import ModelProblem, RecordedProblem
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.problems.setting import Setting
from lrsg_mpi.stochastic.factors import Factor
from lrsg_mpi.stochastic.modes import Modes

_BENCHMARKS = {benchmark.kind: benchmark for benchmark in (Diffusion, ConvectionDiffusion)}


def has_model(record: Record) -> bool:
    return record.kind in _BENCHMARKS or record.kind == "pde"


def recorded_model(record: Record) -> ModelProblem:
    """Off rank 0, the record needs only its description."""
    if not has_model(record):
        raise InputError(
            "A system given as matrices does not tell its coefficient, so it has no flux and no modes. "
            "Compute them from `mean()` or `evaluate()` in the code that assembled it."
        )
    if record.kind in _BENCHMARKS:
        return _BENCHMARKS[record.kind](**record.description).as_model()
    return RecordedProblem(record)


@dataclass(frozen=True)
class FluxPart:
    """Adds `(shapes @ factors) * (slopes[k] @ u)` to axis k of `a grad u`, at the rows."""

    slopes: dict[int, sp.csr_matrix]  # (rows, local nodes)
    shapes: Array  # (rows, factors)
    factors: list[Factor]


@cache
def _recovery(element: Element, gauss_points: int) -> Array:
    """(places, nodes) From values at the Gauss points to their fit of one degree less, at the nodes."""
    places, weights = element.quadrature(gauss_points)
    if element.order == 1:
        return np.outer(weights / weights.sum(), np.ones(element.size))
    lower = ELEMENTS[element.shape.names[0]]
    inside, at_nodes = (lower.shape_functions(where)[0] for where in (places, element.nodes))
    weighted = weights[:, None] * inside
    return weighted @ np.linalg.solve(inside.T @ weighted, at_nodes.T)


def _sizes(chunk: CellChunk) -> Array:
    return chunk.weights.sum(axis=1, keepdims=True)


def _can_jump(term: FormTerm) -> bool:
    return any(part.can_jump and not part.data.startswith(NODE_DATA) for part in term.fields)


class NodalCoefficient:
    """Its rows are the `nodes` in cells, of this process's own share. Creating it is collective."""

    def __init__(self, group: Group, bound: BoundModel, modes: Modes | None) -> None:
        self.modes, self.is_lognormal = modes, bound.model.is_lognormal
        diffusion = tuple(term for term in bound.model.terms if term.form == Form.DIFFUSION)
        bare = replace(bound.model, terms=diffusion, outputs=(), boundaries={})
        self._setting = Setting.create(group, replace(bound, model=bare))
        self._space = space = self._setting.space
        self._terms = random_terms.shifted(self._setting.terms, len(self.modes or ()))
        self._rows = slice(space.rows.start, space.rows.stop)
        self.nodes, self.local_nodes = space.nodes[self._rows], space.nodes[: space.unknowns]
        self.dim = space.points.shape[1]
        self.is_tensor = any(term.axes for term in self._terms)

    def _averaged(self, terms: list[FormTerm], *, fitted: bool) -> Array:
        """(rows, the terms' functions) From each cell's fit, or else from its mean, which keeps bounds."""
        sums = np.zeros((len(self._space.nodes), 1 + sum(len(term.factors) for term in terms)))

        def add(sample: Sample) -> None:
            chunk, first = sample.chunk, 0
            assert chunk.element is not None
            test = _recovery(chunk.element, sample.rule.gauss_points)
            if not fitted:
                weights = chunk.element.quadrature(sample.rule.gauss_points)[1]
                test = np.outer(weights / weights.sum(), np.ones(test.shape[1]))
            for term in [FormTerm(Form.DIFFUSION), *terms]:
                values = np.broadcast_to(_sizes(chunk) * sample.fields(term), chunk.weights.shape)[..., None]
                if term.series is not None:
                    values = values * sample.series(term.series, centres=False)
                add_loads(sums, chunk.nodes, test, values, first)
                first += values.shape[2]

        sweep(self._space, self._setting.rule, [add])
        return sums[self._rows, 1:] / sums[self._rows, :1]

    def _slopes(self, terms: list[FormTerm]) -> list[list[sp.csr_matrix]]:
        """For each term and axis, the matrix from u to the term's function times u's derivative."""
        assembly = Assembly(self._space, len(terms) * self.dim)
        sizes = np.zeros((len(self._space.nodes), 1))

        def add(sample: Sample) -> None:
            chunk = sample.chunk
            assert chunk.element is not None
            shape = (*chunk.weights.shape, chunk.nodes.shape[1], 1)
            recovery = _recovery(chunk.element, sample.rule.gauss_points)
            test = np.ascontiguousarray(np.broadcast_to(recovery[..., None], shape))
            weights = np.dstack([np.broadcast_to(_sizes(chunk) * sample.fields(t), shape[:2]) for t in terms])
            for axis in range(self.dim):
                trial = np.broadcast_to(chunk.gradients[..., axis, None], shape)
                assembly.add(chunk.nodes, test, trial, weights, axis * len(terms))
            add_loads(sizes, chunk.nodes, np.ones((1, shape[2])), _sizes(chunk)[..., None], 0)

        sweep(self._space, self._setting.rule, [add])
        scales = np.repeat(1 / sizes[self._rows, 0], np.diff(assembly.indptr))

        def matrix(column: int) -> sp.csr_matrix:
            entries = scales * assembly.values[:, column], assembly.columns.copy(), assembly.indptr.copy()
            slope = sp.csr_matrix(entries, shape=(len(self.nodes), len(self.local_nodes)))
            slope.eliminate_zeros()
            return slope

        return [[matrix(axis * len(terms) + t) for axis in range(self.dim)] for t in range(len(terms))]

    def _entries(self, axes: tuple[int, ...]) -> list[tuple[int, int, float]]:
        """Row, column and weight in the tensor. An entry off the diagonal is shared with its mirror."""
        if not axes or axes[0] == axes[1]:
            return [(axis, axis, 1.0) for axis in (axes[:1] or range(self.dim))]
        return [(axes[0], axes[1], 0.5), (axes[1], axes[0], 0.5)]

    @cached_property
    def _field(self) -> list[FormTerm]:
        if self.modes is None:
            return []
        germs = [Factor.germ(mode) for mode in range(len(self.modes))]
        return [FormTerm(Form.DIFFUSION, series=Series(self.modes.evaluate, germs, True))]

    @cached_property
    def exponent(self) -> Array | None:
        """(rows, modes) of a lognormal field, whose exponential multiplies the sum of `flux_parts`."""
        return self._averaged(self._field, fitted=True) if self.is_lognormal else None

    @cached_property
    def flux_parts(self) -> list[FluxPart]:
        """Continuous functions share one gradient. One that jumps is averaged together with its own."""
        jumping = [term for term in self._terms if _can_jump(term)]
        smooth: dict[tuple[int, ...], list[FormTerm]] = {}
        for term in [*self._terms, *([] if self.is_lognormal else self._field)]:
            if not _can_jump(term):
                smooth.setdefault(term.axes, []).append(term)
        plain, *own = self._slopes([FormTerm(Form.DIFFUSION), *jumping])
        ones = np.ones((len(self.nodes), 1))
        groups = [(slopes, ones, [term]) for slopes, term in zip(own, jumping, strict=True)]
        groups += [(plain, self._averaged(terms, fitted=True), terms) for terms in smooth.values()]
        return [
            FluxPart(
                {row: weight * slopes[column] for row, column, weight in self._entries(terms[0].axes)},
                shapes,
                [factor for term in terms for factor in term.factors],
            )
            for slopes, shapes, terms in groups
        ]

    def _at_nodes(self, term: FormTerm) -> Array:
        space, values = self._space, np.ones(len(self.nodes))
        for part in term.fields:
            if part.data:
                values *= space.node_data[part.data][self._rows]
            else:
                formula = part.formulas[0]
                values *= formula(*space.points[self._rows].T.copy()) if callable(formula) else formula
        return values

    def mode_values(self, count: int) -> Array:
        """(rows, the first `count` modes)"""
        assert self.modes is not None
        return self.modes.evaluate(self._space.points[self._rows])[:, :count]

    def realisations(self, germs: Array) -> Array:
        """(rows, samples) at germs (samples, variables); for a tensor (rows, samples, dim, dim)."""
        jumping = [term for term in self._terms if _can_jump(term)]
        means = dict(zip(jumping, self._averaged(jumping, fitted=False).T, strict=True)) if jumping else {}
        size = self.dim if self.is_tensor else 1
        values = np.zeros((len(self.nodes), len(germs), size, size))
        for term in self._terms:
            part = np.outer(means[term] if term in means else self._at_nodes(term), term.factor(germs))
            for row, column, weight in self._entries(term.axes)[: size if not term.axes else None]:
                values[..., row, column] += weight * part
        if self.modes is not None:
            field = self.mode_values(len(self.modes)) @ germs[:, : len(self.modes)].T
            for row, column in product(range(size), repeat=2):
                if self.is_lognormal:
                    values[..., row, column] *= np.exp(field)
                elif row == column:
                    values[..., row, column] += field
        return values if self.is_tensor else values[..., 0, 0]
