"""Convection, diffusion and reaction with random coefficients, on a user's mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from lrsg_mpi.backends.group import Group
from lrsg_mpi.checks import whole_number
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.box import Lattice
from lrsg_mpi.fem.elements import MOST_GAUSS_POINTS
from lrsg_mpi.problems.binding import BoundModel, bound_on_lattice, bound_on_mesh, needs_grid
from lrsg_mpi.problems.field_values import Field
from lrsg_mpi.problems.mesh import Mesh, box_of, cell_counts
from lrsg_mpi.problems.model import Form, FormTerm, Model
from lrsg_mpi.problems.model_problem import ModelProblem, check_variable_names
from lrsg_mpi.problems.pde_parts import Condition, FieldValue, PointSource, QuantityPart, TensorValue, Term
from lrsg_mpi.problems.pde_terms import TermList, is_tensor, named_variables, require
from lrsg_mpi.problems.separation import separated_terms
from lrsg_mpi.problems.setting import require_room_for_mesh
from lrsg_mpi.stochastic.distributions import Distribution
from lrsg_mpi.stochastic.index_sets import MAX_DEGREE
from lrsg_mpi.stochastic.random_field import RandomField


class PDEProblem(ModelProblem):
    """`-div(a grad u) + wind . grad u + reaction u = source`, with random data, in any consistent units.

    A *field value* is a number, an expression of x, y, z and the `variables`, a function `f(x, y)` or
    `f(x, y, z)` of arrays, a table of those by region, or an array with a value for each node or cell.
    Python functions are called on rank 0 only.

    Args:
        mesh: The domain.
        diffusion: The coefficient `a`: a field value, a list of them for a diagonal tensor, a list of lists
            for a symmetric one, or a table of any of these by region. It is 1 by default.
        coefficient: Another name for `diffusion`.
        field: A random field that is added to the coefficient, or whose exponential multiplies it.
        terms: More of the coefficient, each a shape times its own variable.
        source: A field value, per volume.
        source_terms: More of the source, each a shape times its own variable.
        point_sources: Wells and the like.
        wind: A field value for each axis.
        reaction: A field value.
        boundary: Conditions by the name of a boundary, or "all". The rest has zero flux.
        variables: The laws of random variables, by the names that expressions use. In a solution they
            follow the field's modes and the terms' variables.
        quantities: What to report.
        degree: The total degree of the chaos. By default the solver chooses the basis.
        quadrature: Gauss points per axis, from 2 to 5. Second-order cells take at least 3.
        title: For reports.

    Example:
        `PDEProblem(mesh, diffusion="k", source=1, variables={"k": Uniform(1, 2)},
        boundary={"all": Convection(10, ambient=293)}, quantities=[Maximum("peak")])`
    """

    def __init__(
        self,
        mesh: Mesh,
        *,
        diffusion: TensorValue | None = None,
        coefficient: TensorValue | None = None,
        field: RandomField | None = None,
        terms: Sequence[Term] = (),
        source: FieldValue = 0.0,
        source_terms: Sequence[Term] = (),
        point_sources: Sequence[PointSource] = (),
        wind: Sequence[FieldValue] | None = None,
        reaction: FieldValue = 0.0,
        boundary: Mapping[str, Condition] | None = None,
        variables: Mapping[str, Distribution] | None = None,
        quantities: Sequence[QuantityPart] = (),
        degree: int | None = None,
        quadrature: int = 2,
        title: str | None = None,
    ) -> None:
        require("mesh", mesh, Mesh)
        if field is not None:
            require("field", field, RandomField)
        if diffusion is not None and coefficient is not None:
            raise InputError("The diffusion's mean and its coefficient are one thing. Keep one of them.")
        named = named_variables({} if variables is None else variables)
        written = TermList([variable.name for variable in named])
        if coefficient is None:
            written.add_coefficient("diffusion.mean", 1.0 if diffusion is None else diffusion)
        else:
            written.add_coefficient("diffusion.coefficient", coefficient)
        written.add_random_terms(Form.DIFFUSION, "diffusion.term", terms)
        written.add(Form.LOAD, "equation.source", source)
        written.add_random_terms(Form.LOAD, "equation.source_term", source_terms)
        written.add_point_sources(point_sources)
        written.add(Form.REACTION, "equation.reaction", reaction)
        if wind is not None:
            written.add_wind(wind)
        written.add_conditions({} if boundary is None else boundary)
        written.add_quantities(quantities)
        model = Model(
            f"A PDE on {mesh}" if title is None else str(title),
            tuple(written.terms),
            (*written.variables, *named),
            tuple(written.names),
            field,
            written.boundaries,
            tuple(written.outputs),
            whole_number("quadrature", quadrature, 2, MOST_GAUSS_POINTS),
            None if degree is None else whole_number("degree", degree, 0, MAX_DEGREE),
        )
        check_variable_names(model, field.terms or 0 if field else 0)
        if named:
            separated_terms(model)  # refuses at once what does not separate
        box = box_of(mesh)
        super().__init__(model, box and Lattice.uniform(*box))
        self._mesh, self._diffusion = mesh, diffusion

    def bind(self, group: Group) -> BoundModel:
        """The model on its mesh. Rank 0 reads the mesh and calls the Python functions. Collective."""
        with blame("mesh"):
            counts = group.from_root(lambda: cell_counts(self._mesh))
        model, lattice = self._model_for(sum(counts.values())), self.lattice
        if lattice is not None and not needs_grid(model):
            return bound_on_lattice(model, lattice)
        require_room_for_mesh(group, counts, 0)
        with group.together():
            if group.is_root:
                bound = bound_on_mesh(model, self._mesh, lattice)
        description, counts = group.from_root(lambda: (bound.model.describe(), bound.cell_counts))
        return bound if group.is_root else BoundModel(Model.restore(description), counts, lattice)

    def _model_for(self, cells: int) -> Model:
        """On a mesh of two or three cells, as many numbers in `diffusion` are theirs, and no tensor."""
        given: Any = self._diffusion
        if not (is_tensor(given) and len(given) == cells and all(isinstance(v, Real) for v in given)):
            return self.model
        by_cell = FormTerm(Form.DIFFUSION, (Field.of("diffusion.mean", given),))
        return replace(self.model, terms=(by_cell, *(self.model.terms[cells:])))
