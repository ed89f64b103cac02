"""Where a maximum or a minimum lies, and what the coarse nodes miss of it."""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.mesh_adaptivity.comparison import Comparison
from lrsg_mpi.problems.discretisation import ExtremeOutput
from lrsg_mpi.results.sampled import fixed_rows
from lrsg_mpi.results.surrogate import Surrogate

_SAMPLES = 64


@dataclass(frozen=True)
class Peak:
    """Both have a value for each local node of the fine mesh."""

    chances: Array  # that the extreme lies there
    gaps: Array  # the chance, times by how much the coarse mesh's extreme then differs


def peak_of(comparison: Comparison, name: str) -> Peak:
    """From a few realisations. Collective."""
    group, chaos = comparison.group, comparison.fine.bench.chaos
    assert chaos is not None
    rows, heights, places = fixed_rows(chaos.variables)[:_SAMPLES], [], []
    for level in (comparison.coarse, comparison.fine):
        output = level.bench.parts.outputs[name]
        assert isinstance(output, ExtremeOutput)
        samples = group.broadcast(Surrogate(chaos).project(level.whole.z, rows)) * (
            1 if output.largest else -1
        )
        chosen = np.flatnonzero(output.chosen)
        y, own, places = level.whole.y[chosen], np.full(len(rows), -np.inf), [0] * len(rows)
        for number, sample in enumerate(samples if len(chosen) else ()):
            values = y @ sample
            own[number], places[number] = values.max(), chosen[values.argmax()]
        heights.append(np.array(group.allgather(own.tolist())))
    is_here = heights[1].argmax(axis=0) == group.rank
    gaps, size = np.abs(heights[1].max(axis=0) - heights[0].max(axis=0)), len(comparison.carried.y)
    here = np.array(places)[is_here]
    return Peak(np.bincount(here, None, size) / len(rows), np.bincount(here, gaps[is_here], size) / len(rows))
