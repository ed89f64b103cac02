"""How the accuracy is shared between the mesh and the solve on it, and so what the next step does."""

from collections.abc import Collection
from dataclasses import dataclass

from lrsg_mpi.mesh_adaptivity.findings import Findings

# The share of the error that the basis, the rank and the modes get. Theirs falls faster than the mesh's.
_FOR_SOLVE = 0.25
_FOR_SLOW_SOLVE = 0.5  # in energy, where squares add, and where a field's modes converge slowly too
FIRST_ACCURACY = 0.03  # of the solve on the first mesh, whose error is not known yet
_TIGHTEST = 1e-9
_MOST_TIGHTENING = 30  # of the solve's accuracy, in one step
_UNDERSHOOT = 0.85  # a step aims below the error that is allowed, to spare one more
_LEAST_PROGRESS = 0.75  # of the mesh's error, in one step
_CONFIRMING_PROGRESS = 0.5  # which shows whether refinement helps
_BEST_PROGRESS = 0.3
_BLIND = 0.4  # the share of the mesh's error from hidden data, past which a step refines for that
_FOR_DATA = 0.1  # the share that such a step aims at
_ENERGY_POWER = 1.5  # statistics converge with up to the square of the energy error


@dataclass(frozen=True)
class Plan:
    """The next step."""

    weights: dict[str, float]  # of the targets to refine for; none to solve on the same mesh again
    reduction: float  # that their error is to fall to
    accuracy: float  # of the solve
    may_lengthen: bool  # the random field
    hidden_share: float | None = None  # if the data is to be refined for instead: what may stay hidden


def planned(found: Findings, accuracy: float, unbounded: Collection[str]) -> Plan | None:
    """None if the accuracy is met, or if nothing more can be done for it."""
    estimates = {name: estimate for name, estimate in found.estimates.items() if name not in unbounded}
    mesh = max((estimate.relative for estimate in estimates.values()), default=0.0)
    is_confirmed = all(estimate.has_converged for estimate in estimates.values())
    if not estimates or (is_confirmed and found.total(mesh) <= accuracy and found.field <= accuracy):
        return None
    is_stuck = _solve_is_stuck(found)
    room = _room_for_mesh(found, accuracy, is_stuck=is_stuck)
    may_lengthen = not found.is_energy or found.field > accuracy / 2
    if is_confirmed and mesh <= room:
        tighter = min(_solve_accuracy(found, accuracy), found.bench.goal.aim / 2)
        return None if is_stuck else Plan({}, 1.0, tighter, may_lengthen)
    weights = {
        name: estimate.relative if estimate.has_converged else max(mesh, room)
        for name, estimate in estimates.items()
        if estimate.relative > room / 2 or not estimate.has_converged
    }
    reduction = min(
        _UNDERSHOOT * room / max(mesh, room), _LEAST_PROGRESS if is_confirmed else _CONFIRMING_PROGRESS
    )
    expected = max(accuracy, _BEST_PROGRESS * mesh)
    is_blind = found.from_data > _BLIND * max(mesh, room)
    for_data = _FOR_DATA * max(room, mesh - found.from_data)
    return Plan(
        weights,
        reduction,
        found.bench.goal.aim if is_stuck else _solve_accuracy(found, expected),
        may_lengthen,
        found.hidden.share
        * (for_data / found.from_data) ** (1 + bool(found.is_energy and found.hidden.of_parts))
        if is_blind
        else None,
    )


def _share(found: Findings) -> float:
    return _FOR_SLOW_SOLVE if found.is_energy or found.field else _FOR_SOLVE


def _solve_is_stuck(found: Findings) -> bool:
    """Whether it missed what it was asked for, so that asking for more is of no use."""
    asked, errors = found.bench.goal.aim, found.answer.errors
    counted = (errors.solver or 0.0) + (errors.chaos or 0.0) if found.is_energy else errors.total or 0.0
    return asked <= _TIGHTEST or counted > asked


def _room_for_mesh(found: Findings, accuracy: float, *, is_stuck: bool) -> float:
    """What the solve leaves of the accuracy. If that is nothing, as much as is of any use."""
    share, power, others = _share(found), 1 + found.is_energy, found.others.total or 0.0
    rest = others if is_stuck else min(others, share * accuracy)
    return max(accuracy**power - rest**power, (share * max(accuracy, rest)) ** power) ** (1 / power)


def _solve_accuracy(found: Findings, error: float) -> float:
    """What to ask of the solve, which measures statistics, for its share of this `error`."""
    asked, wanted, errors = found.bench.goal.aim, _share(found) * error, found.answer.errors
    if found.is_energy:
        excess, reached = (found.others.total or 0.0) / wanted, (errors.solver or 0.0) + (errors.chaos or 0.0)
        wanted = min(asked, 2 * reached) * (_UNDERSHOOT / excess) ** _ENERGY_POWER if excess > 1 else asked
        wanted = min(wanted, error) if found.field > error else wanted
    return max(min(wanted, asked), asked / _MOST_TIGHTENING, _TIGHTEST)
