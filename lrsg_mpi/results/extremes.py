"""The few nodes at which a maximum or a minimum can lie, found without gathering Y."""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.results import statistics
from lrsg_mpi.results.row_blocks import blocks

_REACH = 12.0  # standard deviations of a node's gap to the leader, beyond which it never overtakes
_ALL_KEPT = 512  # up to so many rivals are all kept; more would slow every later sample
_TRIALS = 4096  # samples that choose among more


@dataclass(frozen=True)
class Candidates:
    """The same on all processes."""

    rows: Array  # of Y
    nodal_errors: Array  # the largest among the nodes that hold the extreme in some trial
    missed: float  # the root mean square of what the nodes left out would add


def _shared(local: Array, group: Group) -> Array:
    parts = group.gather(local)
    return group.broadcast(np.concatenate(parts) if group.is_root else None)


def _best(rows: Array, trials: Array) -> tuple[Array, Array]:
    """For each trial, the largest value among the rows, and which row has it."""
    best, places = np.full(len(trials), -np.inf), np.zeros(len(trials), dtype=np.intp)
    for part in blocks(len(rows), 8 * len(trials), 128):
        values = trials @ rows[part].T
        found = values.argmax(axis=1)
        highest = values[np.arange(len(trials)), found]
        better = highest > best
        best[better], places[better] = highest[better], part.start + found[better]
    return best, places


def _winners(rows: Array, trials: Array, group: Group) -> Array:
    """The local rows that are the largest of all processes' in some trial."""
    best, places = _best(rows, trials)
    everyone = group.gather(best)
    owners = group.broadcast(np.argmax(everyone, axis=0) if group.is_root else None)
    return np.unique(places[(owners == group.rank) & (best > -np.inf)])


def _missed(rows: Array, trials: Array) -> float:
    """A new trial is as likely to need a new node as an old one is to be the only trial won by its node."""
    best, places = _best(rows, trials)
    alone = np.flatnonzero(np.bincount(places)[places] == 1)
    if len(rows) < 2 or not len(alone):
        return 0.0
    second = np.partition(trials[alone] @ rows.T, -2, axis=1)[:, -2]
    return float(np.sqrt(np.square(best[alone] - second).sum() / len(trials)))


def candidates_of(y: Array, z: Array, nodal_errors: Array, samples: Array, group: Group) -> Candidates:
    """For the maximum over the local rows `y`, given the values of z's columns at `samples`. Collective."""
    leader = _shared(y[_winners(y, z[:1], group)], group)
    gap, variance = statistics.moments(y - leader, z)
    # The margin drops the nodes that equal the leader, such as all those of a Dirichlet boundary.
    rivals = gap + _REACH * np.sqrt(variance) > statistics.ROUNDING * abs(leader[0] @ z[0])
    rivals[_winners(y, z[:1], group)] = True
    y, nodal_errors = y[rivals], nodal_errors[rivals]
    trials = samples[:_TRIALS]
    winners = _winners(y, trials, group)
    errors = _shared(nodal_errors[winners].max(axis=0, initial=0)[None], group).max(axis=0)
    if group.total(len(y)) <= _ALL_KEPT:
        return Candidates(_shared(y, group), errors, 0.0)
    tails = _winners(y, z[0] + 2 * (trials[: _TRIALS // 4] - z[0]), group)
    rows = _shared(y[np.union1d(winners, tails)], group)
    return Candidates(rows, errors, group.max(_missed(rows, trials)))
