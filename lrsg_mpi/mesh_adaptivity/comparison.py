"""A solution beside the one with the same stochastic factor on a mesh of half the width.

Their difference is the mesh's error, but for what the finer mesh still lacks. It costs no basis and no rank.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from lrsg_mpi.adaptivity.finishing import with_boundary
from lrsg_mpi.adaptivity.goal import DEFAULT_AIM
from lrsg_mpi.adaptivity.measure import Statistics
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.failure import fail_together
from lrsg_mpi.backends.group import Group
from lrsg_mpi.backends.memory import require_memory
from lrsg_mpi.backends.selection import select_backend
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.refinement import refined, refined_counts
from lrsg_mpi.fem.transfer import Transfer
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.mesh_adaptivity.nodal_rows import interpolated
from lrsg_mpi.mesh_adaptivity.refinable import RefinableProblem
from lrsg_mpi.options import Options
from lrsg_mpi.problems.setting import Setting
from lrsg_mpi.solvers.monitor import Monitor

_REDUCTION = 0.03  # of the residual, in one round of iterations
_SETTLED = 0.05  # the share of a value's whole change that the last round may make
_ROUNDING = 1e-12
_MOST_ROUNDS = 6
_ROOT_BYTES_PER_CELL_NODE = 90  # of the finer mesh, its transfer and its partition
_BYTES_PER_ENTRY = 200  # of the mean matrices of the problem and its adjoint, with their AMG
_BLOCKS = 10  # of the size of y


@dataclass(frozen=True)
class Level:
    """The Galerkin solution for a given z on one mesh."""

    bench: Workbench
    whole: LowRank  # with a row for each local node

    @property
    def problem(self) -> RefinableProblem:
        """The bench's."""
        return problem_of(self.bench)

    @property
    def setting(self) -> Setting:
        """This process's share of the mesh and the terms."""
        assert self.problem.setting is not None
        return self.problem.setting


@dataclass(frozen=True)
class Comparison:
    """Both levels, and the coarse solution on the fine mesh."""

    coarse: Level
    fine: Level
    transfer: Transfer | None  # on rank 0
    carried: LowRank  # at the fine level's local nodes; its z is orthonormal and spans those of both levels

    @property
    def group(self) -> Group:
        """The processes that share both levels."""
        return self.fine.bench.group

    @property
    def difference(self) -> Array:
        """The y of fine minus coarse, for the z of `carried`."""
        return self.fine.whole.y @ (self.fine.whole.z.T @ self.carried.z) - self.carried.y

    def by_coarse_cell(self, nodal: Array) -> Array:
        """On rank 0: amounts at the fine nodes, each shared out among the cells around it."""
        assert self.transfer is not None
        blocks = self.transfer.grid.cells.values()
        shares = nodal / np.maximum(sum(np.bincount(b.ravel(), None, len(nodal)) for b in blocks), 1)
        return np.bincount(self.transfer.parents, np.concatenate([shares[b].sum(axis=1) for b in blocks]))


def problem_of(bench: Workbench) -> RefinableProblem:
    """The bench's problem, which a longer random field replaces."""
    assert isinstance(bench.problem, RefinableProblem)
    return bench.problem


def aside(bench: Workbench) -> Workbench:
    """The bench without the user's method, limits and history, which are those of the solve alone."""
    other = copy(bench)
    other.options = Options(petsc_options=bench.options.petsc_options, accuracy=DEFAULT_AIM)
    other.monitor, other.notes = Monitor(), []
    return other


def require_room_to_compare(group: Group, cell_counts: dict[str, int], terms: int, rank: int) -> None:
    """Refuse a mesh whose halving cannot fit. Collective."""
    needed = 0.0
    for name, count in refined_counts(cell_counts).items():
        element = ELEMENTS[name]
        per_row = element.row_length * (8 * terms + _BYTES_PER_ENTRY) + 8 * _BLOCKS * rank
        needed += count / element.cells_per_node * per_row * (1 + 2**-element.dim) / group.size
        needed += group.is_root * count * element.size * _ROOT_BYTES_PER_CELL_NODE
    require_memory(group, needed, "The halved mesh that shows the error", "Use more machines, or order 2.")


@contextmanager
def compared(bench: Workbench, solution: LowRank, pause: Callable[[], None]) -> Iterator[Comparison]:
    """`solution` has a row for each local node. `pause` is called after each iteration. Collective."""
    group, problem, transfer = bench.group, problem_of(bench), None
    require_room_to_compare(group, problem.bound.cell_counts, bench.operator.terms, solution.rank)
    quiet = aside(bench)
    quiet.monitor.on_step = lambda _: pause()
    (z,) = group.decide(lambda: [np.linalg.qr(solution.z)[0]])
    coarse = _level(quiet, LowRank(solution.y @ (solution.z.T @ z), z))
    with group.together():
        transfer = refined(problem.grid) if group.is_root else None
    finer = problem.on(group, transfer)
    finer.fixed_degree = 0
    options = replace(quiet.options, backend=bench.operator.backend.name)
    # A backend of its own frees the fine level. That is collective, so failures are shared first.
    with select_backend(group, options) as backend, fail_together(group):
        fine = Workbench(finer, options, backend, quiet.monitor, None)
        fine.use(bench.chaos)
        y = coarse.whole.y @ (coarse.whole.z.T @ z)
        carried = LowRank(interpolated(group, transfer, bench.parts.nodes, y, fine.parts.nodes), z)
        yield Comparison(coarse, _level(fine, carried), transfer, carried)


def _level(bench: Workbench, start: LowRank) -> Level:
    """Iterate on y until the field and every output have settled, however small each is beside the rest."""
    group, rows = bench.group, bench.parts.rows
    current = LowRank(start.y[:rows], start.z)
    first = last = Statistics(bench.parts, bench.operator, bench.chaos, current)
    bench.solver  # noqa: B018 (it chooses the preconditioner's precision)
    for _ in range(_MOST_ROUNDS):
        improved = bench.improve(current, _REDUCTION)
        current = LowRank(improved.y[:rows, : improved.rank].copy(), improved.z)
        before, last = last, Statistics(bench.parts, bench.operator, bench.chaos, current)
        sizes = np.append(group.max(np.abs(last.mean).max(initial=0)), np.abs(last.coefficients[0]))
        allowed = _SETTLED * _changes(group, first, last) + _ROUNDING * sizes
        if not group.any((_changes(group, before, last) > allowed).any()):
            break
    return Level(bench, with_boundary(bench.parts, bench.chaos, current, group))


def _changes(group: Group, one: Statistics, other: Statistics) -> Array:
    """Of the field's statistics, then of each linear output."""
    field = np.hypot(one.mean - other.mean, one.std - other.std).max(initial=0)
    return np.append(group.max(field), np.linalg.norm(one.coefficients - other.coefficients, axis=0))
