"""The quadrature rules of all terms that do not live in the cells."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.assembly import Places
from lrsg_mpi.fem.grid import Blocks
from lrsg_mpi.fem.space import Patch
from lrsg_mpi.fem.topology import first_equal
from lrsg_mpi.problems.boundary_data import Boundaries
from lrsg_mpi.problems.model import Form, FormTerm

Locator = Callable[[Sequence[float]], tuple[Array, Array]]  # a point's nodes and their weights


class PatchMaker:
    """`numbers` are the user's numbers of the nodes of the boundaries' grid; None if they are the same."""

    def __init__(self, boundaries: Boundaries, numbers: Array | None, locate: Locator) -> None:
        self.boundaries, self.numbers, self.locate = boundaries, numbers, locate
        self.outputs = {output.name: output for output in boundaries.model.outputs}

    def fixed(self) -> list[Patch]:
        """The fixed nodes. Those that belong to no cell have the weight 1."""
        grid = self.boundaries.grid
        nodes = np.flatnonzero((self.boundaries.holders >= 0) | ~grid.used)
        return self._renumbered([Patch.of_nodes(nodes, 1.0 * ~grid.used[nodes], grid.points)])

    def of(self, term: FormTerm) -> list[Patch]:
        if term.form.is_in_cells:
            return []
        if term.form == Form.POINT_LOAD:
            return [self._at_point(term)]
        if term.form == Form.NODAL_LOAD:
            values = self.boundaries.data[term.fields[0].data]
            nodes = np.flatnonzero(values)
            return [Patch.of_nodes(nodes, values[nodes], self.boundaries.grid.points)]
        return self._renumbered(self._of_output(term) if term.output else self.boundaries.patches(term))

    def _renumbered(self, patches: list[Patch]) -> list[Patch]:
        if self.numbers is None:
            return patches
        return [replace(patch, nodes=self.numbers[patch.nodes]) for patch in patches]

    def _at_point(self, term: FormTerm) -> Patch:
        key = f"quantity[{term.output}]" if term.output else term.fields[0].key.rpartition(".")[0]
        with blame(f"{key}.point"):
            nodes, weights = self.locate(term.point)
        point = np.array([term.point[: self.boundaries.grid.dim]], dtype=float)
        place, value = (
            Places(point, np.zeros((1, 1), int), np.ones((1, 1)), slice(None), None),
            np.ones((1, 1)),
        )
        for part in term.fields:
            value = value * part.at(place, {})
        return Patch(nodes[None], weights[None], value, point[None])

    def _of_output(self, term: FormTerm) -> list[Patch]:
        boundaries, output = self.boundaries, self.outputs[term.output]
        key = f"quantity[{output.name}].{output.kind}"
        if output.kind == "outflow":
            part = boundaries.named(output.text, key)
            if term.form == Form.OUTFLOW:
                self._refuse_free_inner_facets(part, output.text, key)
                return self._shares(part)
            own = boundaries.parts[term.boundary]
            pairs = zip(own.items(), boundaries.patches(term), strict=True)
            return [patch.chosen(_within(block, part.get(kind))) for (kind, block), patch in pairs]
        if output.kind == "average":
            part = boundaries.named(term.boundary, key, facets_for="an average")
            return [rule for rule, _ in boundaries.rules(part, ())]
        nodes = np.unique(np.concatenate([b.ravel() for b in boundaries.named(term.boundary, key).values()]))
        return [Patch.of_nodes(nodes, np.ones(len(nodes)), boundaries.grid.points)]

    def _refuse_free_inner_facets(self, part: Blocks, name: str, key: str) -> None:
        known = [self.boundaries.outer, *self.boundaries.parts.values()]
        for kind in part.keys() & self.boundaries.grid.facet_types:
            if not np.any([_within(part[kind], other.get(kind)) for other in known], axis=0).all():
                raise InputError(
                    f"{key}: {name!r} lies inside the domain and has no condition, so nothing leaves through "
                    "it. Name an outer boundary, or an inner one with a condition."
                )

    def _shares(self, part: Blocks) -> list[Patch]:
        """The share of each fixed node's residual that leaves through `part`, and what that leaves wrong.

        Where Dirichlet facets inside and outside the part meet, a node's residual is split by area. The
        further patches are those facets, weighted so that the fluxes through them make up the difference.
        """
        boundaries, grid = self.boundaries, self.boundaries.grid
        inside, total = np.zeros(len(grid.points)), np.zeros(len(grid.points))
        rules = []
        for name in filter(boundaries.is_dirichlet, boundaries.parts):
            facets = {kind: b for kind, b in boundaries.parts[name].items() if kind in grid.facet_types}
            for kind, (rule, _) in zip(facets, boundaries.rules(facets, ()), strict=True):
                within = _within(rule.nodes, part.get(kind))[:, None]
                areas = np.broadcast_to(rule.weights.sum(axis=1, keepdims=True), rule.nodes.shape)
                np.add.at(total, rule.nodes, areas)
                np.add.at(inside, rule.nodes, areas * within)
                rules.append((rule, within))
        shares = inside / np.where(total > 0, total, 1)
        for kind, block in part.items():
            if kind not in grid.facet_types:
                shares[block[(total[block] == 0) & (boundaries.holders[block] >= 0)]] = 1
        nodes = np.flatnonzero(shares)
        patches = [Patch.of_nodes(nodes, shares[nodes], grid.points)]
        for rule, within in rules:
            weights = rule.weights * ((within - shares[rule.nodes]) @ rule.shape_values.T)
            patches.append(replace(rule, weights=weights).chosen(weights.any(axis=1)))
        return patches


def _within(facets: Array, others: Array | None) -> Array:
    if others is None:
        return np.zeros(len(facets), dtype=bool)
    return first_equal(np.concatenate([others, facets]))[len(others) :] < len(others)
