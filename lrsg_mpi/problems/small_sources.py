"""Adaptive quadrature for sources, fluxes and weights with features that are smaller than a cell.

A piece of a cell is halved while its function's range, times its size, could hide a share of the total. The
range of an expression is bounded rigorously. That of a Python function is only sampled. Gauss points
would err alike in all the pieces along a jump, so those take shifted lattices. Their errors then add up like
random ones, to a standard deviation of at most sqrt(HIDDEN / points) of the total.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.fem.elements import Element
from lrsg_mpi.fem.geometry import chunks, interpolate
from lrsg_mpi.fem.pieces import Pieces, in_cube
from lrsg_mpi.problems.enclosures import enclosure
from lrsg_mpi.problems.field_values import Field

HIDDEN = 4e-4  # the share of the integral of |f| that one piece may hide
# The Gauss points' values are kept unless they miss one of these shares: in a cell, or in all together.
_MISSED_IN_ONE, _MISSED_IN_ALL = 2e-3, 1e-2
_JUMP_ERROR = 0.25  # the share of a jump, times its piece's size, that the lattice can miss
_UNSEEN_IN_ALL = 0.1  # the share that cells may hide together where their probes see no jump
_MOST_PIECES = 200_000  # of one size, which take about a second
_MOST_IN_ALL = 1_500_000  # of all sizes: a singularity asks for as many at each
_MOST_HALVINGS = 36
_JUMP, _UNSEEN = 0.8, 0.25  # a rough piece: the share of its samples' range in one gap, or theirs of its own


@dataclass
class Cells:
    """Cells or facets of one type, with a field's values at their Gauss points."""

    element: Element
    nodes: Array
    shape_values: Array
    weights: Array  # (cells, places)
    values: Array  # likewise
    counted: Array  # a mask of those that no other process counts
    labels: Array  # the number of each one's formula, or -1


def resolve(group: Group, field: Field, points: Array, blocks: Sequence[Cells]) -> tuple[bool, list[str]]:
    """Where Gauss points miss features, give them the values that have the true integrals. Collective.

    Returns whether any value changed, and warnings.
    """
    first = group.total(sum(np.abs(b.weights * b.values)[b.counted].sum() for b in blocks))

    def searched(ceiling: float) -> tuple[list[_Search], Array]:
        searches, found = [_Search(field, points, block) for block in blocks], np.array([first, 0, 0])
        # A thin sheet can lie between the probes of many cells, none of which hides much by itself.
        unseen = group.total(sum(s.hidden[s.is_unseen & s.block.counted].sum() for s in searches))
        spent = 0.0
        for halvings in range(_MOST_HALVINGS + 1):
            size = min(found[0], ceiling)
            with group.together():
                own = sum(s.step(HIDDEN * size, all_unseen=unseen > _UNSEEN_IN_ALL * size) for s in searches)
            found = group.sum(np.zeros(3) + own)
            # A second step sees the cells that too high a first total has passed over.
            spent += found[1]
            if (halvings and not found[1]) or found[1] > _MOST_PIECES or spent > _MOST_IN_ALL:
                break
        return searches, found

    searches, (total, pieces, doubt) = searched(np.inf)
    if group.max(max((search.most_left for search in searches), default=0)) > 3 * HIDDEN * total:
        searches, (total, pieces, doubt) = searched(total)  # a lucky sample had inflated the total
    misses = np.concatenate([[0.0], *(search.misses() for search in searches)])
    changed = group.max(misses.max()) > _MISSED_IN_ONE * total
    changed |= group.total(misses.sum()) > _MISSED_IN_ALL * total
    for search in searches if changed else ():
        search.replace_values()
    if not pieces or doubt <= _MISSED_IN_ALL * total:
        return changed, []
    return changed, [
        f"{field.key} has features too fine to integrate: of a total size of {total:.3g}, up to {doubt:.3g} "
        "may be missed. Write a small source as a point_source, or refine the mesh there."
    ]


def _integrals(weighted: Array, shapes: Array) -> tuple[Array, Array]:
    """Of f times each shape function, and of |f|."""
    return np.einsum("pq,pqk->pk", weighted, shapes), np.abs(weighted).sum(axis=1)


def _is_rough(values: Array, ranges: Array) -> Array:
    """Whether each piece's samples jump, or show little of its range."""
    gaps = np.diff(np.sort(values, axis=1), axis=1)
    seen = gaps.sum(axis=1)
    return (gaps.max(axis=1) > _JUMP * seen) | (seen < _UNSEEN * ranges)


class _Search:
    """The halving of one block's cells."""

    def __init__(self, field: Field, points: Array, block: Cells) -> None:
        self.field, self.points, self.block = field, points, block
        centre = block.element.centre
        inside = np.vstack([centre, centre + (1 - 1e-7) * (block.element.nodes - centre)])
        self.probes = np.vstack([block.shape_values, block.element.shape_functions(inside)[0]])
        self.hidden, self.is_unseen = self._hidden_in_cells()
        self.is_halved = np.zeros(len(block.nodes), dtype=bool)
        self.moments = np.zeros(block.nodes.shape)  # of the pieces that are done, and of those pending
        self.pending = np.zeros(block.nodes.shape)
        self.unsure = np.zeros(
            len(block.nodes)
        )  # the square of what jumps may hide in the pieces that are done
        self.done = 0.0  # the integral of |f| over the counted pieces that are done
        self.most_left = 0.0  # the most that one of those may hide
        self.open: list[tuple[Pieces, Array]] = []  # with the place and value of the oddest sample so far

    def _values(self, coordinates: Array, labels: Array) -> Array:
        """At (pieces, places) coordinates."""
        values = np.zeros(coordinates.shape[:2])
        for label in np.unique(labels[labels >= 0]):
            formula, own = self.field.formulas[label], labels == label
            values[own] = self.field.call(formula, coordinates[own]) if callable(formula) else formula
        return np.nan_to_num(values, posinf=0, neginf=0)

    def _sampled(self, coordinates: Array, labels: Array) -> tuple[Array, Array]:
        """`_values`, and the most that they can vary within each piece."""
        values = self._values(coordinates, labels)
        ranges = np.ptp(values, axis=1)
        for label, formula in enumerate(self.field.formulas):
            if isinstance(formula, Expression) and (own := labels == label).any():
                low, high = enclosure(formula, coordinates[own].min(axis=1), coordinates[own].max(axis=1))
                ranges[own] = np.where(np.isfinite(high - low), high - low, 4 * ranges[own])
        return values, ranges

    def _hidden_in_cells(self) -> tuple[Array, Array]:
        """What each may hide, and whether that is a jump of which its probes show nothing."""
        block, (ranges, seen) = self.block, np.zeros((2, len(self.block.nodes)))
        for chunk in chunks(len(block.nodes), len(self.probes)):
            coordinates = interpolate(self.points, block.nodes[chunk], self.probes)
            values, ranges[chunk] = self._sampled(coordinates, block.labels[chunk])
            seen[chunk] = np.ptp(values, axis=1)
        return ranges * block.weights.sum(axis=1), self.field.can_jump & (seen < _UNSEEN * ranges)

    def step(self, allowed: float, *, all_unseen: bool) -> Array:
        """Halve the open pieces. Returns the integral of |f|, how many stay open, and what they may hide."""
        block = self.block
        fresh = np.flatnonzero(((self.hidden > allowed) | (all_unseen & self.is_unseen)) & ~self.is_halved)
        self.is_halved[fresh] = True
        parents = [*self.open, (Pieces.whole(block.element, fresh), self._oddest_probes(fresh))]
        self.open, self.pending[:] = [], 0
        found = np.zeros(3)
        for pieces, oddest in parents:
            for chunk in chunks(len(pieces.cells), 2 ** (2 * block.element.dim + 1)):
                found += self._visit(pieces.chosen(chunk), oddest[chunk], allowed)
        plain = np.abs(block.weights * block.values)[block.counted & ~self.is_halved].sum()
        return found + np.array([plain + self.done, 0, 0])

    def _oddest_probes(self, cells: Array) -> Array:
        """The place and value of the oddest sample among those that made these cells suspect."""
        if not len(cells):
            return np.empty((0, self.block.element.dim + 1))
        coordinates = interpolate(self.points, self.block.nodes[cells], self.probes)
        values = self._sampled(coordinates, self.block.labels[cells])[0]
        odd = np.abs(values - np.median(values, axis=1, keepdims=True)).argmax(axis=1)
        places = in_cube(self.block.element, self.probes @ self.block.element.nodes)
        return np.column_stack([places[odd], values[np.arange(len(cells)), odd]])

    def _visit(self, parents: Pieces, inherited: Array, allowed: float) -> Array:
        block, pieces = self.block, parents.halved()
        coordinates, weights, shapes = pieces.rule(self.points, block.nodes)
        values, ranges = self._sampled(coordinates, block.labels[pieces.cells])
        # A feature that a parent's sample has hit must not be lost because its children's samples miss it.
        usual = np.median(values, axis=1)
        rows, odd = np.arange(len(values)), np.abs(values - usual[:, None]).argmax(axis=1)
        oddest = np.column_stack([pieces.places[rows, odd], values[rows, odd]])
        inherited = np.repeat(inherited, 2**block.element.dim, axis=0)
        within = inherited[:, :-1] - pieces.origins
        kept = ((within >= 0) & (within <= pieces.side)).all(axis=1)
        kept &= np.abs(inherited[:, -1] - usual) > np.abs(oddest[:, -1] - usual)
        oddest[kept] = inherited[kept]
        hidden = np.maximum(ranges, np.abs(oddest[:, -1] - usual)) * weights.sum(axis=1)

        is_open, counted = hidden > allowed, block.counted[pieces.cells]
        moments, sizes = _integrals(weights * values, shapes)
        if (rough := ~is_open & _is_rough(values, hidden / weights.sum(axis=1))).any():
            np.add.at(self.unsure, pieces.cells[rough], (_JUMP_ERROR * hidden[rough]) ** 2)
            widths = weights[rough].sum(axis=1, keepdims=True) ** (1 / block.element.dim)
            positions = coordinates[rough].mean(axis=1) / widths
            coordinates, weights, shapes = pieces.chosen(rough).shifted_rule(
                self.points, block.nodes, positions
            )
            values = self._values(coordinates, block.labels[pieces.cells[rough]])
            moments[rough], sizes[rough] = _integrals(weights * values, shapes)
        self.most_left = max(self.most_left, hidden[~is_open].max(initial=0))
        np.add.at(self.moments, pieces.cells[~is_open], moments[~is_open])
        np.add.at(self.pending, pieces.cells[is_open], moments[is_open])
        sizes *= counted
        self.done += sizes[~is_open].sum()
        if is_open.any():
            self.open.append((pieces.chosen(is_open), oddest[is_open]))
        return np.array([sizes[is_open].sum(), (is_open & counted).sum(), hidden[is_open & counted].sum()])

    def misses(self) -> Array:
        """By how much the Gauss points miss the integral of each counted cell that was halved."""
        return self._differences()[self._is_better() & self.block.counted]

    def _differences(self) -> Array:
        block = self.block
        return np.abs((self.moments + self.pending).sum(axis=1) - (block.weights * block.values).sum(axis=1))

    def _is_better(self) -> Array:
        """A cell that a large jump cuts has its mean already, from more points than the pieces have."""
        has_mean = self.field.can_jump & ~self.is_unseen
        return self.is_halved & ~(has_mean & (self._differences() ** 2 < self.unsure))

    def replace_values(self) -> None:
        """By those of the projection on the cell's shape functions."""
        shapes, own = self.block.shape_values, self._is_better()
        masses = np.einsum("cq,qi,qj->cij", self.block.weights[own], shapes, shapes)
        nodal = np.einsum("cij,cj->ci", np.linalg.pinv(masses), (self.moments + self.pending)[own])
        self.block.values[own] = nodal @ shapes.T
