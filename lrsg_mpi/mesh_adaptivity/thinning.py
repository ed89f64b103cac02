"""The fewest columns that an accuracy in the energy norm needs. The solve chose them for its statistics."""

import math
from dataclasses import replace

import numpy as np

from lrsg_mpi.adaptivity.finishing import with_boundary
from lrsg_mpi.adaptivity.workbench import Workbench
from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.mesh_adaptivity.comparison import aside, problem_of
from lrsg_mpi.mesh_adaptivity.energy import EnergyNorm
from lrsg_mpi.mesh_adaptivity.findings import Findings, changes_at_nodes

_OF_THE_ROOM = 0.8  # of what the accuracy has left; the rest covers the mean's standing in for the operator
_OF_THE_FLUCTUATION = 0.05  # at most, so that a weak random part is not dropped as a whole
_REDUCTION = 1e-2  # of the residual, for the Galerkin solution in the smaller span


def thinned(found: Findings, accuracy: float) -> Findings:
    """With the loss among the errors. It may move the field's statistics by the accuracy. Collective."""
    bench, answer, total = found.bench, found.answer, found.total(found.mesh)
    group, whole, setting, model = bench.group, answer.factors, problem_of(bench).setting, answer.error_model
    if not found.is_energy or bench.goal.bound or bench.options.max_rank or total >= accuracy:
        return found
    assert setting is not None and model is not None
    norm, scale = EnergyNorm(setting, bench.parts.nodes), next(iter(found.estimates.values())).reading.scale
    gram, room = norm.gram(whole.y), _OF_THE_ROOM * scale * math.sqrt(accuracy**2 - total**2)
    z, loss = group.decide(lambda: _leading_span(gram, whole.z, room))
    free, cut = _galerkin(bench, whole, z)
    changes, spread = changes_at_nodes(whole, cut)
    if cut.rank >= whole.rank or group.max(changes[:, :2].max(initial=0)) > accuracy * group.max(spread):
        (z,), loss = group.decide(lambda: [np.linalg.qr(whole.z)[0]]), np.zeros(())
        free, cut = _galerkin(bench, whole, z)
        changes, _ = changes_at_nodes(whole, cut)
    rhs = bench.operator.rhs
    energy = answer.energy and math.sqrt(abs(group.total(np.sum((rhs.y.T @ free.y) * (rhs.z.T @ free.z)))))
    residual, model = bench.operator.relative_residual(free), replace(model, nodal=model.nodal + changes)
    solver = math.hypot(found.others.solver or 0.0, float(loss) / scale)
    return replace(
        found,
        answer=replace(answer, factors=cut, residual=residual, energy=energy, error_model=model),
        others=replace(found.others, solver=solver, total=math.hypot(solver, found.others.chaos or 0.0)),
    )


def _galerkin(bench: Workbench, whole: LowRank, z: Array) -> tuple[LowRank, LowRank]:
    """The best solution in z's span, whose `<F, U>` is its energy: at the rows, and at all local nodes."""
    rows = bench.parts.rows
    free = aside(bench).improve(LowRank(whole.y[:rows] @ (whole.z.T @ z), z), _REDUCTION)
    free = LowRank(free.y[:rows, : free.rank].copy(), free.z)
    return free, with_boundary(bench.parts, bench.chaos, free, bench.group)


def _leading_span(gram: Array, z: Array, room: float) -> list[Array]:
    """The constant and the fluctuation's leading directions, and the energy of the others."""
    basis, triangle = np.linalg.qr(z[1:])
    squares, directions = np.linalg.eigh(triangle @ gram @ triangle.T)
    losses = np.sqrt(np.append(0, np.cumsum(squares.clip(0))))
    dropped = np.searchsorted(losses, min(room, _OF_THE_FLUCTUATION * losses[-1]), side="right") - 1
    kept = np.pad((basis @ directions[:, dropped:])[:, ::-1], ((1, 0), (1, 0)))
    kept[0, 0] = 1
    return [kept, losses[dropped]]
