"""A problem's current discretisation and basis, with the solver that serves them."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from lrsg_mpi.adaptivity.goal import Goal
from lrsg_mpi.adaptivity.mean_solves import MeanSolver
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.backend import Backend
from lrsg_mpi.backends.memory import release_free_memory
from lrsg_mpi.errors import NotDefinite
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.mean import MeanProblem
from lrsg_mpi.linalg.system import KroneckerSystem
from lrsg_mpi.methods import METHODS
from lrsg_mpi.options import Options
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.problems.problem import Problem
from lrsg_mpi.problems.sizing import require_room_for_basis
from lrsg_mpi.solvers import driver
from lrsg_mpi.solvers.definiteness import check_diagonal
from lrsg_mpi.solvers.monitor import Monitor
from lrsg_mpi.solvers.multilevel import improve_y
from lrsg_mpi.solvers.task import Outcome, Task
from lrsg_mpi.solvers.truncation import Truncation
from lrsg_mpi.stochastic.chaos import Chaos, Variable
from lrsg_mpi.stochastic.index_sets import basis_size

_ADDITIVE_FIELD = (
    "The field is additive, so its sigma is in the coefficient's own units. If sigma is meant for the "
    'logarithm, set kind = "lognormal".'
)
_LARGE_BASIS = 2000
_FIRST_RESIDUAL = 0.1  # of the accuracy's root, where no tolerance is given: later rounds do the rest


def _in_variables(chaos: Chaos, variables: tuple[Variable, ...]) -> Chaos:
    """The same polynomials, among more variables."""
    columns = {variable.name: column for column, variable in enumerate(variables)}
    indices = np.zeros((chaos.size, len(variables)), dtype=chaos.indices.dtype)
    indices[:, [columns[variable.name] for variable in chaos.variables]] = chaos.indices
    return Chaos(variables, indices)


class Workbench:
    """The preconditioner is built once, whatever the basis or the field's modes. All here is collective."""

    blindness = 1.0  # the effect of the modes left out, over what this discretisation shows of it

    def __init__(
        self,
        problem: Problem,
        options: Options,
        backend: Backend,
        monitor: Monitor,
        truncation: Truncation | None,
    ) -> None:
        self.problem, self.options, self.monitor = problem, options, monitor
        self.goal, self.group, self._truncation = Goal.of(problem, options), backend.group, truncation
        self.notes: list[str] = []
        method = METHODS[options.method]
        self.has_coarse_stage = method.has_coarse_stage and (
            self.goal.degree > 0 or self.goal.accuracy is None
        )
        strict = method.fixed_basis and options.tol < 1e-5
        self.grid = (
            problem.coarse_grid(options.coarse_level, strict=strict, enriched=not method.published)
            if self.has_coarse_stage
            else None
        )
        with monitor.phase("assembly"):
            self.parts = self.discretise(None)
            self.chaos = self._total_degree()
            self.mean = MeanProblem(
                KroneckerOperator(self.parts.system(self.chaos), backend), self._weights()
            )
        self.is_lifted = self.group.any(self.parts.dirichlet.columns.any())

    def discretise(self, modes: int | None) -> Discretisation:
        """The problem as it is, or from now on with about this many modes."""
        problem = self.problem if modes is None else self.problem.with_modes(modes)
        parts, self.problem = problem.discretise(self.group), problem
        return parts

    def left_out(self) -> Discretisation | None:
        """See `Problem.left_out`."""
        if not self.parts.truncation:
            return None
        release_free_memory()
        probes = self.problem.left_out(self.group, self.parts)
        return probes and replace(probes, indptr=self.parts.indptr, indices=self.parts.indices)  # one copy

    def _weights(self) -> Array | None:
        return None if self.parts.given else np.eye(len(self.parts.factors))[0]

    def _total_degree(self) -> Chaos | None:
        if self.parts.given is None:
            count, degree = len(self.parts.variables), self.goal.degree
            require_room_for_basis(self.group, count, degree)
            if (size := basis_size(count, degree)) > _LARGE_BASIS:
                self.monitor.say(
                    f"The basis is large: degree {degree} in {count} variables has {size:,} polynomials. "
                    "With --accuracy 1e-3 and no degree, the solver takes only those that matter."
                )
        return self.parts.chaos(self.goal.degree)

    @property
    def operator(self) -> KroneckerOperator:
        return self.mean.operator

    @cached_property
    def solver(self) -> MeanSolver:
        return MeanSolver(self.mean)

    def use(self, chaos: Chaos | None) -> None:
        if chaos is not None and chaos is not self.chaos:
            self.chaos = chaos
            self.mean.serve(self.operator.in_basis(self.parts.system(chaos)))

    def lengthen(self, modes: int) -> None:
        """Give the field about this many modes. The basis keeps its polynomials, or its total degree."""
        assert self.chaos is not None
        with self.monitor.phase("assembly"):
            self.parts = self.discretise(modes)
        variables = self.parts.variables
        self.use(_in_variables(self.chaos, variables) if self.goal.may_grow else self._total_degree())

    def task(self, tol: float) -> Task:
        """Unless the user limits them all, each solve has the method's own limit on iterations."""
        limit = (
            self.options.max_iterations
            or self.monitor.iterations + METHODS[self.options.method].max_iterations
        )
        options = replace(self.options, tol=tol, max_iterations=limit)
        reserved = self.parts.dirichlet.columns.shape[1] if self.is_lifted else 0
        parts = self.operator, self.mean, options, self.monitor, self._truncation
        return Task(*parts, reserved, self.notes, is_tol_asked=bool(self.goal.bound))

    def run(self, start: LowRank | None, tol: float | None = None) -> Outcome:
        """The method, to `tol` or else to the goal's own."""
        if tol is None and (tol := self.goal.bound) is None:
            is_random = bool(self.parts.variables) or self.operator.n_xi > 1
            tol = _FIRST_RESIDUAL * (
                math.sqrt(self.goal.aim) if is_random else max(0.3 * self.goal.aim, 1e-8)
            )
            if start is not None and self.monitor.iterations:  # the estimate tells what a resumed solve needs
                tol = max(tol, min(2 * self.operator.relative_residual(start), 0.1))
        if start is None and self.operator.n_xi == 1 and not self.has_coarse_stage:
            start = LowRank(np.zeros((self.parts.rows, 1)), np.ones((1, 1)))
            self.monitor.step(start, 1.0, tol, 0)
        try:
            return driver.run(self.task(tol), start, self._coarse_system if self.grid else None)
        except NotDefinite as error:
            if self.parts.truncation and not self.parts.realise:
                raise NotDefinite(f"{error} {_ADDITIVE_FIELD}") from None
            raise

    def _coarse_system(self) -> KroneckerSystem:
        assert self.grid is not None
        return self.problem.coarse_discretisation(self.grid).system(self.chaos)

    def improve(self, start: LowRank, reduction: float, smallest: float = 0.0) -> LowRank:
        """Lower the residual by this factor, with z as it is if the method allows; see `improve_y`."""
        if self.options.method != "multilevel":
            tol = max(reduction * self.operator.relative_residual(start), 1e-13)
            return self.run(start, min(tol, 0.1)).working
        if self.parts.symmetric:
            check_diagonal(self.operator)
        with self.monitor.phase("solve"):
            return improve_y(self.task(self.goal.bound or 1e-2 * self.goal.aim), start, reduction, smallest)
