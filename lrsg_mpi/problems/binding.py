"""A model on its mesh, with no file and no Python function left in it."""

from dataclasses import dataclass, field, replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.box import SIDES, Lattice
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.geometry import cell_rule
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.steps import Steps
from lrsg_mpi.names import find_name, folded
from lrsg_mpi.problems.boundary_data import Boundaries
from lrsg_mpi.problems.field_values import CELL_DATA, EVERYWHERE, FACET_DATA, NODE_DATA, Field
from lrsg_mpi.problems.mesh import Mesh, grid_of, unrefined
from lrsg_mpi.problems.model import Form, FormTerm, Model, OutputSpec

MANY_CELLS = 50_000  # from here on, a random field varies little within a cell
_DOMAIN_POINTS = 200_000  # of a quadrature rule that resolves as many modes as a field may have


@dataclass(frozen=True, eq=False)
class BoundModel:
    """All processes have the model, the counts and the lattice. Only rank 0 has the rest.

    The mesh is `grid` after the `steps`, and `data` belongs to `grid`. `whole` takes the steps.
    """

    model: Model
    cell_counts: dict[str, int]
    lattice: Lattice | None = None  # if the mesh is a box
    grid: Grid | None = None  # None also where the lattice says it all
    data: dict[str, Array] = field(default_factory=dict)
    steps: Steps = field(default_factory=Steps)

    @property
    def gauss_points(self) -> int:
        """Along an axis: enough for the mass matrix."""
        return max(self.model.quadrature, *(ELEMENTS[name].order + 1 for name in self.cell_counts))

    @property
    def is_fine(self) -> bool:
        return sum(self.cell_counts.values()) >= MANY_CELLS

    def whole(self) -> "BoundModel":
        """With the grid and the data of the mesh itself. On rank 0."""
        if self.grid is None:
            assert self.lattice is not None
            return replace(self, grid=self.lattice.grid())
        grid, data, steps = self.steps.taken(self.grid, self.data)
        return replace(self, grid=grid, data=data, steps=steps)

    def whole_grid(self) -> Grid:
        """The mesh itself. On rank 0."""
        grid = self.whole().grid
        assert grid is not None
        return grid

    def domain_rule(self) -> tuple[Array, Array, Array]:
        """The points (n, dim) and weights (n,) of a quadrature rule of the domain, and its nodes. On rank 0.

        Refinement leaves the domain as it is, so it goes only as far as the rule needs.
        """

        def is_enough(grid: Grid) -> bool:
            sizes = (len(block) * len(ELEMENTS[name].quadrature(2)[1]) for name, block in grid.cells.items())
            return sum(sizes) >= _DOMAIN_POINTS

        start = self.whole_grid() if self.grid is None else self.grid
        grid, _, left = Steps(self.steps.halvings).taken(start, {}, until=is_enough)
        gauss_points = 1 if grid.cell_count >= (_DOMAIN_POINTS if left else MANY_CELLS) else 2
        rules = [cell_rule(grid.points, b, ELEMENTS[name], gauss_points) for name, b in grid.cells.items()]
        places, weights = (np.concatenate(parts) for parts in zip(*rules, strict=True))
        return places, weights, grid.points[grid.used]


def needs_grid(model: Model) -> bool:
    """Whether it has regions, arrays or Python functions, which only the whole mesh can place."""
    return not all(part.is_plain for part in model.fields())


def bound_on_lattice(model: Model, lattice: Lattice) -> BoundModel:
    """For a model that does not need the grid. Any process may call it."""
    dim = len(lattice.axes)
    sides = [name for pair in SIDES[:dim] for name in pair]
    return BoundModel(_fitted(model, dim, [], sides), {lattice.cell_type: lattice.cell_count}, lattice)


def bound_on_mesh(model: Model, mesh: Mesh, lattice: Lattice | None) -> BoundModel:
    """On rank 0. Only arrays and Python functions make it build all of a refined mesh."""
    is_whole = any(part.calls_python or part.given is not None for part in model.fields())
    with blame("mesh"):
        grid, steps = (grid_of(mesh), Steps()) if is_whole else unrefined(mesh)
    bound = bound_on_grid(model, grid, lattice, {})
    return replace(bound, cell_counts=steps.counts(bound.cell_counts), steps=steps)


def bound_on_grid(model: Model, grid: Grid, lattice: Lattice | None, data: dict[str, Array]) -> BoundModel:
    """On rank 0. `data` has the arrays of the fields that are bound already, and gets those of the others."""
    model = _fitted(model, grid.dim, list(grid.regions), list(grid.boundaries))
    counts = {name: len(block) for name, block in grid.cells.items()}
    bound = BoundModel(model.with_fields(lambda part, _: part.bound(grid, data)), counts, lattice, grid, data)
    boundaries = Boundaries(bound.model, grid, data, bound.gauss_points)

    def sampled(part: Field, term: FormTerm | None) -> Field:
        return _sampled(part, term, boundaries, data) if part.calls_python else part

    model = bound.model.with_fields(sampled)
    return replace(bound, model=replace(model, doubts=(*model.doubts, *boundaries.doubts)))


def _sampled(part: Field, term: FormTerm | None, boundaries: Boundaries, data: dict[str, Array]) -> Field:
    """A Python function's values, at the places where its term uses them."""
    from lrsg_mpi.problems.cell_values import sampled_cells, table_of
    from lrsg_mpi.problems.small_sources import resolve

    grid = boundaries.grid
    if term is None:
        values = np.zeros(len(grid.points))
        for block in boundaries.outer.values():
            values[block] = boundaries.at_nodes(part, block)
        return part.holding(NODE_DATA, values, data)
    if term.form == Form.DIRICHLET:
        return part.holding(NODE_DATA, boundaries.dirichlet_values(term.boundary, part), data)
    if term.boundary:
        rules = boundaries.rules(boundaries.parts[term.boundary], [part], is_flux=term.is_flux)
        return part.holding(FACET_DATA, table_of([values for _, values in rules]), data)
    blocks = sampled_cells(part, grid.points, grid.cells, data, boundaries.gauss_points)
    if term.form == Form.LOAD:
        boundaries.doubts += resolve(Group(), part, grid.points, blocks)[1]
    return part.holding(CELL_DATA, table_of([block.values for block in blocks]), data)


def _fitted(model: Model, dim: int, regions: list[str], boundaries: list[str]) -> Model:
    """With the checks and the terms that depend on the mesh's dimension and names."""
    axes = {form: {max(t.axes) + 1 for t in model.terms if t.form == form and t.axes} for form in Form}
    terms = [t for t in model.terms if not (t.form == Form.WIND and t.axes[0] >= dim and t.fields[0].is_zero)]
    if axes[Form.WIND] and max(t.axes[0] + 1 for t in terms if t.form == Form.WIND) != dim:
        raise InputError(
            f"equation.wind has {max(axes[Form.WIND])} components, but the mesh is {dim}D. Give {dim}."
        )
    if axes[Form.DIFFUSION] and max(axes[Form.DIFFUSION]) != dim:
        key = next(t.fields[0].key for t in terms if t.form == Form.DIFFUSION and t.axes).partition("[")[0]
        raise InputError(
            f"{key} is a tensor with {max(axes[Form.DIFFUSION])} rows, but the mesh is {dim}D. Give {dim}."
        )
    placed = {term.output for term in terms}
    for output in model.outputs:
        if output.kind in ("average", "maximum", "minimum") and output.name not in placed:
            terms.append(_measure_of(output, regions, [*model.boundaries, *boundaries]))
    return replace(model, terms=tuple(terms))


def _measure_of(output: OutputSpec, regions: list[str], boundaries: list[str]) -> FormTerm:
    """The integral over the region or the boundary that the output names."""
    key, name = f"quantity[{output.name}].{output.kind}", output.text
    if folded(name) == EVERYWHERE:
        return FormTerm(Form.LOAD, output=output.name)
    name = find_name(name, dict.fromkeys([*regions, *boundaries, EVERYWHERE]), "region or boundary", key)
    if name in regions and name in boundaries:
        raise InputError(
            f"{key}: the mesh has both a region and a boundary {name!r}. Give one of them another name."
        )
    if name in regions:
        return FormTerm(Form.LOAD, (Field(key, (1.0,), (name,)),), output=output.name)
    return FormTerm(Form.BOUNDARY_LOAD, boundary=name, output=output.name)
