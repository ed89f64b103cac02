"""Each process's share of a model and its mesh. It does not depend on the random field's modes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Coarsening
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.box import Lattice
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.first_order import to_first_order
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.locate import point_weights
from lrsg_mpi.fem.mesh_piece import Piece
from lrsg_mpi.fem.space import FLOATING, Patch, Space, shared_patches
from lrsg_mpi.problems.binding import BoundModel, needs_grid
from lrsg_mpi.problems.boundary_data import Boundaries
from lrsg_mpi.problems.field_values import CELL_DATA, NODE_DATA, Data
from lrsg_mpi.problems.integrals import Rule
from lrsg_mpi.problems.model import Form, FormTerm
from lrsg_mpi.problems.patches import Locator, PatchMaker
from lrsg_mpi.problems.separation import separated_terms
from lrsg_mpi.problems.sizing import require_room

# A process takes whole layers of a box, unless a layer has more nodes than this and than a quarter of its
# rows. Blocks then save more in messages than they cost in assembly.
_SMALL_LAYER = 10_000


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

    @cached_property
    def coarsening(self) -> Coarsening | None:
        """From second-order cells to their corners. Collective at first."""
        is_second = ELEMENTS[next(iter(self.space.cells))].order == 2
        return to_first_order(self.group, self.space) if is_second else None

    @classmethod
    def create(cls, group: Group, bound: BoundModel) -> "Setting":
        """Collective."""
        is_plain_box = bound.lattice is not None and not needs_grid(bound.model)
        box = bound.lattice if is_plain_box else None
        lattice = box if box and _splits_in_layers(group, box) else None
        terms, warnings = separated_terms(bound.model), []
        surface: Callable[[], _Surface]
        if box:
            piece, n_x, surface = None if lattice else box.piece(group), box.node_count, partial(_of_box, box)
        else:
            piece, surface = _distributed(group, bound, terms)
            n_x = piece.node_count

        def patches() -> list[list[Patch]]:
            grid, data, numbers, locate = surface()
            boundaries = Boundaries(bound.model, grid, data, bound.gauss_points)
            maker = PatchMaker(boundaries, numbers, locate)
            made = [maker.fixed(), *map(maker.of, terms)]
            warnings.extend([*grid.warnings, *boundaries.warnings, *boundaries.doubts, *bound.model.doubts])
            if len(made[0][0].nodes) == n_x:
                raise InputError(
                    "Every node has a Dirichlet value, so there is nothing to solve. Refine the mesh."
                )
            return made

        (fixed,), *found = shared_patches(group, patches)
        warnings = group.from_root(lambda: warnings)
        if piece:
            from lrsg_mpi.fem.piece_space import space_of  # its libraries are slow to import

            space = space_of(group, piece, fixed.nodes[:, 0])
        else:
            assert lattice is not None
            space = lattice.space(group, fixed.nodes[:, 0])
            if not len(fixed.nodes):
                space.node_data[FLOATING] = np.zeros(len(space.nodes), dtype=np.int32)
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


def _splits_in_layers(group: Group, box: Lattice) -> bool:
    nodes, shape = box.node_count, box.shape
    is_planar = len(shape) == 2 and shape[0] <= shape[1]  # a layer then grows slower than the rest
    return group.size == 1 or is_planar or nodes / shape[-1] <= max(_SMALL_LAYER, nodes / group.size / 4)


class _Surface(NamedTuple):
    """What rank 0 makes the patches from: at least the mesh's boundaries and the cells along them."""

    grid: Grid
    data: Data
    numbers: Array | None  # the user's numbers of the grid's nodes, unless they are the same
    locate: Locator


def _of_box(box: Lattice) -> _Surface:
    shell, numbers = box.shell()
    return _Surface(shell, {}, numbers, box.point_weights)


def _distributed(
    group: Group, bound: BoundModel, terms: list[FormTerm]
) -> tuple[Piece, Callable[[], _Surface]]:
    """This process's piece of the mesh, and what gives rank 0 the surface. Collective."""
    from lrsg_mpi.fem.partition import distributed  # its libraries are slow to import
    from lrsg_mpi.fem.piece_points import weights_in_pieces

    grid = bound.grid
    with group.together():
        if group.is_root and grid is None:
            grid = bound.whole_grid()
    used = {part.data for term in bound.model.terms if term.form.is_in_cells for part in term.fields}
    cell_data, node_data = (
        {n: array for n, array in bound.data.items() if n.startswith(kind) and (bound.steps or n in used)}
        for kind in (CELL_DATA, NODE_DATA)
    )
    piece = distributed(group, grid, bound.steps, cell_data, node_data)
    points = [tuple(term.point) for term in terms if term.form == Form.POINT_LOAD]
    found = weights_in_pieces(group, grid, piece, points) if group.any(bound.steps) else {}

    def surface() -> _Surface:
        assert grid is not None
        in_whole = partial(point_weights, grid.points, grid.cells)
        if not bound.steps:
            return _Surface(grid, bound.data, None, in_whole)
        # Of a point that was not found, the unrefined mesh says what is wrong.
        return _Surface(
            piece.grid, piece.cell_data, piece.nodes, lambda at: found.get(tuple(at)) or in_whole(at)
        )

    return piece, surface
