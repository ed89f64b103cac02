"""The parts of a whole mesh's boundary, and the quadrature rules of the terms that live on them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.assembly import Places
from lrsg_mpi.fem.elements import DIMENSIONS, ELEMENTS
from lrsg_mpi.fem.geometry import facet_rule
from lrsg_mpi.fem.grid import Blocks, Grid, numbered_blocks
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.fem.space import Patch
from lrsg_mpi.fem.topology import first_equal
from lrsg_mpi.names import find_name, folded
from lrsg_mpi.problems.field_values import CELL_DATA, EVERYWHERE, Data, Field, innermost
from lrsg_mpi.problems.model import Form, FormTerm, Model
from lrsg_mpi.problems.picking import picked_facets


class Boundaries:
    """Which facets each condition holds on. `grid` may be a lattice's shell."""

    def __init__(self, model: Model, grid: Grid, data: Data, gauss_points: int) -> None:
        self.model, self.grid, self.data, self.gauss_points = model, grid, data, gauss_points
        self.warnings: list[str] = []
        self.doubts: list[str] = []  # warnings of functions that could not be integrated
        self._conditions: dict[str, list[FormTerm]] = {}
        for term in sorted(model.terms, key=lambda term: not _is_default(term.boundary)):
            if term.boundary and not term.output:
                self._conditions.setdefault(term.boundary, []).append(term)

    @property
    def outer(self) -> Blocks:
        with blame("mesh"):
            return self.grid.outer

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.model.boundaries, *self.grid.boundaries, EVERYWHERE]))

    def is_dirichlet(self, condition: str) -> bool:
        return self._conditions[condition][0].form == Form.DIRICHLET

    def named(self, name: str, key: str, *, facets_for: str = "") -> Blocks:
        """A whole part of the boundary. `facets_for` names what needs it to have sides of cells."""
        grid = self.grid
        if _is_default(name):
            return self.outer
        defined = [other for other in self.model.boundaries if folded(other) == folded(name)]
        known = find_name(name, defined or self.names, "boundary", key)
        found = self._picked(self.model.boundaries[known]) if defined else grid.boundaries[known]
        blocks = {kind: block for kind, block in found.items() if len(block)}
        if not blocks:
            cause = "no outer facet has all its nodes where that holds" if defined else "it has no facets"
            raise InputError(f"{key}: this part of the mesh is empty: {cause}. Correct it, or remove it.")
        if facets_for:
            blocks = {kind: block for kind, block in blocks.items() if kind in grid.facet_types}
            if not blocks:
                raise InputError(
                    f"{key}: {facets_for} needs sides of cells, but this part has only points or edges. "
                    "Use dirichlet there, or a point_source."
                )
        for block in blocks.values():
            if not grid.used[block].all():
                where = format_point(grid.points[block[~grid.used[block]][0]])
                raise InputError(
                    f"{key}: its node at {where} belongs to no cell. Embed this part in the meshed domain."
                )
        return blocks

    def _picked(self, where: Field) -> Blocks:
        blocks, doubts = picked_facets(where, self.grid.points, self.outer, self.data)
        self.warnings += [doubt for doubt in doubts if doubt not in self.warnings]
        return blocks

    @cached_property
    def parts(self) -> dict[str, Blocks]:
        """By condition. Each facet goes to the innermost part that has it, and "all" keeps the rest."""
        parts = {}
        for name, terms in self._conditions.items():
            need = {Form.DIRICHLET: "", Form.BOUNDARY_MASS: "convection"}.get(terms[0].form, "a flux")
            parts[name] = self.named(name, f"boundary.{name}", facets_for=need)
            if _is_default(name):
                self._doubt_group_called_all(name)
        for kind in self.grid.facet_types:
            if holders := [name for name, part in parts.items() if kind in part]:
                kept = self._without_overlaps(holders, [parts[name][kind] for name in holders])
                parts |= {name: parts[name] | {kind: own} for name, own in zip(holders, kept, strict=True)}
        parts = {name: {kind: b for kind, b in part.items() if len(b)} for name, part in parts.items()}
        for name in (name for name, part in parts.items() if not part):
            self.warnings.append(f"boundary.{name} has no effect: other conditions cover all of it.")
        return parts

    def _doubt_group_called_all(self, condition: str) -> None:
        for name, group in self.grid.boundaries.items():
            if _is_default(name) and any(len(group.get(k, ())) != len(b) for k, b in self.outer.items()):
                self.warnings.append(
                    f"boundary.{condition} is the whole outer boundary, not the mesh's group {name!r}. "
                    "Use its number."
                )

    def _without_overlaps(self, names: Sequence[str], blocks: Sequence[Array]) -> list[Array]:
        facets = np.concatenate(blocks)
        ends = np.cumsum([len(block) for block in blocks])
        own = [np.unique(numbers) for numbers in np.split(first_equal(facets), ends[:-1])]
        # With every facet in it, and one more, "all" encloses even parts that lie inside the domain.
        groups = [
            np.arange(len(facets) + 1) if _is_default(n) else g for n, g in zip(names, own, strict=True)
        ]
        with blame("boundary"):
            labels = innermost(groups, len(facets) + 1, names, [self._meaning(name) for name in names])
        return [facets[group[labels[group] == label]] for label, group in enumerate(own)]

    def _meaning(self, name: str) -> Any:
        """Equal for two conditions only if they surely say the same."""
        fields = [(term.form, part) for term in self._conditions[name] for part in term.fields]
        if any(part.calls_python or not part.formulas for _, part in fields):
            return name
        return [(form, part.describe()["formulas"], part.regions) for form, part in fields]

    def _beside(self, field: Field, block: Array) -> Array | slice:
        return self.grid.cells_beside(block) if field.data.startswith(CELL_DATA) else slice(None)

    def at_nodes(self, field: Field, block: Array) -> Array:
        places = Places(self.grid.points, block, np.eye(block.shape[1]), self._beside(field, block), None)
        return field.at(places, self.data)

    def rules(
        self, part: Blocks, fields: Sequence[Field], *, is_flux: bool = False
    ) -> list[tuple[Patch, Array]]:
        """For each type of facet, its quadrature rule, and the product of `fields` at its places."""
        points, rules = self.grid.points, []
        for kind, block, first in numbered_blocks(part):
            shapes, weights = facet_rule(points, block, ELEMENTS[kind], self.gauss_points)
            numbers = slice(first, first + len(block))
            places = Places(points, block, shapes, slice(None), ELEMENTS[kind], facet_numbers=numbers)
            values = np.ones_like(weights)
            for field in fields:
                values *= field.at(replace(places, cell_numbers=self._beside(field, block)), self.data)
            rules.append((Patch(block, shapes, weights, places.coordinates), values))
        if is_flux and any(map(callable, fields[0].formulas)):
            self._resolve(fields[0], list(part), rules)
        return rules

    def _resolve(self, flux: Field, kinds: list[str], rules: list[tuple[Patch, Array]]) -> None:
        """Mend the values of a flux whose features are smaller than the facets."""
        from lrsg_mpi.problems.small_sources import Cells, resolve

        blocks = []
        for kind, (rule, values) in zip(kinds, rules, strict=True):
            every = np.ones(len(values), dtype=bool)
            labels = self.data[flux.data][self._beside(flux, rule.nodes)] if flux.regions else 0 * every
            blocks.append(
                Cells(ELEMENTS[kind], rule.nodes, rule.shape_values, rule.weights, values, every, labels)
            )
        doubts = resolve(Group(), flux, self.grid.points, blocks)[1]
        self.doubts += [doubt for doubt in doubts if doubt not in self.doubts]

    @cached_property
    def holders(self) -> Array:
        """The number in `parts` of the Dirichlet condition that holds at each node, or -1.

        Where parts meet, points hold before edges and facets, and else the later part.
        """
        holders = np.full(len(self.grid.points), -1, dtype=np.int32)
        pieces = [
            (DIMENSIONS[kind], number, block)
            for number, (name, part) in enumerate(self.parts.items())
            if self.is_dirichlet(name)
            for kind, block in part.items()
        ]
        for _, number, block in sorted(pieces, key=lambda piece: -piece[0]):
            holders[block] = number
        return holders

    def dirichlet_values(self, condition: str, field: Field) -> Array:
        """At all nodes: 0 off its part."""
        values = np.zeros(len(self.grid.points))
        for _, block in sorted(self.parts[condition].items(), key=lambda item: -DIMENSIONS[item[0]]):
            values[block] = self.at_nodes(field, block)
        return values

    def patches(self, term: FormTerm) -> list[Patch]:
        """Of a term that has a `boundary`."""
        if term.form == Form.DIRICHLET:
            nodes = np.flatnonzero(self.holders == list(self.parts).index(term.boundary))
            values = self.dirichlet_values(term.boundary, term.fields[0])
            return [Patch.of_nodes(nodes, values[nodes], self.grid.points)]
        return [
            replace(rule, weights=rule.weights * values)
            for rule, values in self.rules(self.parts[term.boundary], term.fields, is_flux=term.is_flux)
        ]


def _is_default(name: str) -> bool:
    return folded(name) == EVERYWHERE
