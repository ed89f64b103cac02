"""A PDE that can move to a finer mesh, and stays the same random problem there."""

import math
from copy import copy
from dataclasses import replace
from functools import cached_property

from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.steps import Steps
from lrsg_mpi.fem.transfer import Transfer
from lrsg_mpi.mesh_adaptivity.carried_data import rebound
from lrsg_mpi.problems.benchmarks import ConvectionDiffusion, Diffusion
from lrsg_mpi.problems.binding import BoundModel
from lrsg_mpi.problems.field_values import NODE_DATA
from lrsg_mpi.problems.model import Model
from lrsg_mpi.problems.model_problem import ModelProblem
from lrsg_mpi.problems.problem import Problem
from lrsg_mpi.problems.random_terms import expansion_of
from lrsg_mpi.stochastic.expansion import Expansion

_CELLS_FOR_MODES = 4000  # the least that a random field's modes are computed on, whatever the first mesh


def has_mesh_to_refine(problem: Problem) -> bool:
    """Whether it is a PDE, and not a set of matrices."""
    return isinstance(problem, ModelProblem | Diffusion | ConvectionDiffusion)


class RefinableProblem(ModelProblem):
    """The `problem` on its own mesh, and through `on` on others. Creating it is collective.

    A random field's modes are those of the domain, not of a mesh, so its variables mean the same on all.
    """

    def __init__(self, problem: Problem, group: Group) -> None:
        if not has_mesh_to_refine(problem):
            raise InputError(
                "adapt-mesh needs a PDE: matrices cannot be assembled on another mesh. Leave it out, and "
                "refine in the code that made them."
            )
        source = problem.as_model() if isinstance(problem, Diffusion | ConvectionDiffusion) else problem
        assert isinstance(source, ModelProblem)
        with blame(source.origin):
            bound = source.bind(group)
        super().__init__(replace(source.model, title=problem.title), None)
        self.origin, self.fixed_degree = source.origin, problem.fixed_degree
        self.bound = self._first = replace(bound, model=replace(bound.model, title=problem.title))
        self.expansion = None if source is problem else source.expansion  # a benchmark has its own
        self.may_lengthen = True  # its random field
        self.may_hide_data = True  # between the nodes of its mesh

    @property
    def grid(self) -> Grid:
        """The whole mesh, on rank 0."""
        return self.whole.whole_grid()

    @cached_property
    def whole(self) -> BoundModel:
        """The model with the whole mesh and its data, on rank 0."""
        return self.bound.whole()

    @property
    def cell_counts(self) -> tuple[dict[str, int], dict[str, int]]:
        """By type, of the first mesh and of the current one."""
        return self._first.cell_counts, self.bound.cell_counts

    @property
    def fits_any_cells(self) -> bool:
        """False if it has an array by node, which other cells would interpolate otherwise. On rank 0."""
        nodal = {part.key for part in self.bound.model.fields() if part.data.startswith(NODE_DATA)}
        return all(part.calls_python for part in self.model.fields() if part.key in nodal)

    def bind(self, group: Group) -> BoundModel:
        """The model on the current mesh."""
        return self.bound

    def expand(self, group: Group, bound: BoundModel) -> Expansion | None:
        """The modes that it has, or else those of the first mesh's domain. Collective."""
        if self.expansion is not None or self.model.random_field is None:
            return self.expansion
        first, cells = self._first, sum(self._first.cell_counts.values())
        dim = ELEMENTS[next(iter(first.cell_counts))].dim
        more = max(math.ceil(math.log(_CELLS_FOR_MODES / cells, 2**dim)), 0)
        return expansion_of(group, replace(first, steps=Steps(first.steps.halvings + more)), self.modes)

    def with_modes(self, count: int) -> Problem:
        """As `Problem.with_modes`, unless the field has all the modes that it needs."""
        if not self.may_lengthen:
            raise InputError("The random field keeps its modes.")
        return super().with_modes(count)

    def on(self, group: Group, transfer: Transfer | None) -> "RefinableProblem":
        """This problem on the grid of the `transfer`, which only rank 0 has. Collective."""
        with blame(self.origin), group.together():
            if transfer is not None:
                bound = rebound(self.whole, self.model, transfer)
        description, counts = group.from_root(lambda: (bound.model.describe(), bound.cell_counts))
        moved = copy(self)
        moved.bound = bound if group.is_root else BoundModel(Model.restore(description), counts)
        moved.setting = None
        vars(moved).pop("whole", None)
        return moved
