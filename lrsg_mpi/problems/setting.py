"""Each process's share of a model and its mesh. It does not depend on the random field's modes."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.box import Lattice
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.locate import point_weights
from lrsg_mpi.fem.space import Patch, Space, shared_patches
from lrsg_mpi.problems.binding import BoundModel, needs_grid
from lrsg_mpi.problems.boundary_data import Boundaries
from lrsg_mpi.problems.field_values import CELL_DATA, NODE_DATA
from lrsg_mpi.problems.integrals import Rule
from lrsg_mpi.problems.model import Form, FormTerm
from lrsg_mpi.problems.patches import PatchMaker
from lrsg_mpi.problems.separation import separated_terms
from lrsg_mpi.problems.sizing import require_room

# A process takes whole layers of a box, unless a layer has more nodes than this and than a quarter of its
# rows. The partitioner then saves more in messages than it costs.
_SMALL_LAYER = 10_000
FLOATING = "floating"  # node data: the number of a connected piece without fixed nodes, or -1


@dataclass(frozen=True, eq=False)
class Setting:
    """The terms' factors count the variables from the first that is no mode."""

    group: Group
    bound: BoundModel
    space: Space
    terms: list[FormTerm]
    rule: Rule
    n_x: int
    fixed: Patch  # all fixed nodes; those in no cell have the weight 1
    lattice: Lattice | None  # if the space is a run of its layers
    notes: list[str]
    warnings: list[str]

    @classmethod
    def create(cls, group: Group, bound: BoundModel) -> "Setting":
        """Collective."""
        lattice = bound.lattice if _splits_in_layers(group, bound) else None
        terms = separated_terms(bound.model)
        grid, warnings, n_x = None, [], 0

        def patches() -> list[list[Patch]]:
            nonlocal grid, n_x
            if lattice:
                (grid, numbers), n_x = lattice.shell(), lattice.node_count
            else:
                grid, numbers = bound.whole_grid(), None
                n_x = len(grid.points)
            locate = lattice.point_weights if lattice else partial(point_weights, grid.points, grid.cells)
            boundaries = Boundaries(bound.model, grid, bound.data, bound.gauss_points)
            maker = PatchMaker(boundaries, numbers, locate)
            made = [maker.fixed(), *map(maker.of, terms)]
            warnings.extend([*grid.warnings, *boundaries.warnings, *boundaries.doubts, *bound.model.doubts])
            if len(made[0][0].nodes) == n_x:
                raise InputError(
                    "Every node has a Dirichlet value, so there is nothing to solve. Refine the mesh."
                )
            return made

        (fixed,), *found = shared_patches(group, patches)
        warnings, n_x = group.from_root(lambda: (warnings, n_x))
        if lattice:
            space = lattice.space(group, fixed.nodes[:, 0])
            if not len(fixed.nodes):
                space.node_data[FLOATING] = np.zeros(len(space.nodes), dtype=np.int32)
        else:
            space = _scattered(group, replace(bound, grid=grid), fixed.nodes[:, 0])
        terms = [replace(term, patches=tuple(own)) for term, own in zip(terms, found, strict=True)]
        sources = [part for term in terms if term.form == Form.LOAD for part in term.fields]
        if bound.model.resolves_sources and not all(part.is_constant for part in sources):
            from lrsg_mpi.problems.cell_values import with_small_sources

            terms, doubts = with_small_sources(group, space, terms, bound.gauss_points)
            warnings += doubts
        laws = [variable.distribution for variable in bound.model.variables]
        means = [(t.factor.expectation(laws), t) for t in terms if t.form in (Form.DIFFUSION, Form.WIND)]
        rule = Rule(bound.gauss_points, [(mean, term) for mean, term in means if mean])
        notes = []
        if unused := np.count_nonzero(fixed.weights):
            notes.append(
                f"{unused:,} nodes belong to no cell; they hold a constant that is no part of the solution."
            )
        return cls(group, bound, space, terms, rule, n_x, fixed, lattice, notes, warnings)


def require_room_for_mesh(group: Group, cell_counts: dict[str, int], terms: int) -> None:
    """Collective."""
    rows = sum(int(count / ELEMENTS[name].cells_per_node) for name, count in cell_counts.items())
    entries = max(ELEMENTS[name].row_length for name in cell_counts)
    require_room(group, rows=rows, entries_per_row=entries, terms=terms)


def _splits_in_layers(group: Group, bound: BoundModel) -> bool:
    if bound.lattice is None or needs_grid(bound.model):
        return False
    nodes, shape = bound.lattice.node_count, bound.lattice.shape
    is_planar = len(shape) == 2 and shape[0] <= shape[1]  # a layer then grows slower than the rest
    return group.size == 1 or is_planar or nodes / shape[-1] <= max(_SMALL_LAYER, nodes / group.size / 4)


def _scattered(group: Group, bound: BoundModel, fixed: Array) -> Space:
    """Rank 0 splits the whole mesh."""
    from lrsg_mpi.fem.partition import Layout, scatter_parts  # its libraries are slow to import

    layout, node_data, cell_data = None, {}, {}
    with group.together():
        if group.is_root:
            grid = bound.whole_grid()
            mask = np.zeros(len(grid.points), dtype=bool)
            mask[fixed] = True
            layout = Layout(grid.points, grid.cells, mask, group.size, banded=grid.banded)
            used = {part.data for term in bound.model.terms if term.form.is_in_cells for part in term.fields}
            node_data, cell_data = (
                {name: array for name, array in bound.data.items() if name in used and name.startswith(kind)}
                for kind in (NODE_DATA, CELL_DATA)
            )
            node_data[FLOATING] = layout.floating
    return scatter_parts(group, layout, node_data, cell_data)
