"""Where a maximum or a minimum lies, and what the nodes miss of it. All here is collective."""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.mesh_adaptivity.comparison import Comparison, Level
from lrsg_mpi.mesh_adaptivity.nodal_rows import fetched
from lrsg_mpi.problems.discretisation import ExtremeOutput
from lrsg_mpi.results.sampled import fixed_rows
from lrsg_mpi.results.surrogate import Surrogate

_SAMPLES = 64
_STEPS = np.arange(1, 8)[:, None, None] / 8  # between two nodes of a cell


@dataclass(frozen=True)
class Peak:
    """The arrays have a value for each local node of the fine mesh."""

    chances: Array  # that the extreme lies there
    gaps: Array  # the chance, times by how much the coarse nodes then miss it
    unseen: float  # the mean of what even the fine nodes miss


def peak_of(comparison: Comparison, name: str) -> Peak:
    """From a few realisations."""
    group, chaos, fine = comparison.group, comparison.fine.bench.chaos, comparison.fine
    output = fine.bench.parts.outputs[name]
    assert chaos is not None and isinstance(output, ExtremeOutput)
    samples = Surrogate(chaos).project(fine.whole.z, fixed_rows(chaos.variables)[:_SAMPLES])
    samples = group.broadcast(samples if output.largest else -samples)
    is_coarse = fine.bench.parts.nodes < comparison.coarse.bench.parts.n_x
    lower, _ = _highest(fine, output.chosen & is_coarse, samples)
    heights, nodes = _highest(fine, output.chosen, samples)
    here = nodes >= 0
    unseen = _between_nodes(fine, output.chosen, nodes[here], samples[here], heights[here])
    gaps, size = np.abs(heights - lower)[here] + unseen, len(output.chosen)
    chances, gaps = (np.bincount(nodes[here], weights, size) / len(samples) for weights in (None, gaps))
    return Peak(chances, gaps, group.total(unseen.sum()) / len(samples))


def _highest(level: Level, chosen: Array, samples: Array) -> tuple[Array, Array]:
    """Each sample's highest value, and its local node, or -1 where another process has that."""
    group, candidates = level.bench.group, np.flatnonzero(chosen)
    y, own, nodes = level.whole.y[candidates], np.full(len(samples), -1e300), np.full(len(samples), -1)
    for number, sample in enumerate(samples if len(candidates) else ()):
        values = y @ sample
        own[number], nodes[number] = values.max(), candidates[values.argmax()]
    heights = np.array(group.allgather(own.tolist()))
    return heights.max(axis=0), np.where(heights.argmax(axis=0) == group.rank, nodes, -1)


def _between_nodes(level: Level, chosen: Array, nodes: Array, samples: Array, heights: Array) -> Array:
    """By how much each sample rises over its height in the second-order cells around its node."""
    space, owned, rises = level.setting.space, level.bench.parts.nodes, np.zeros(len(nodes))
    if ELEMENTS[next(iter(space.cells))].order == 1:
        return rises
    near, _ = space.around(np.isin(space.nodes, owned[nodes]))
    rows = fetched(level.bench.group, owned, np.column_stack([chosen, level.whole.y]), near.nodes)
    for name, block in near.cells.items():
        element = ELEMENTS[name]
        first, second = np.triu_indices(element.size, 1)
        places = _STEPS * element.nodes[first] + (1 - _STEPS) * element.nodes[second]
        shapes = element.shape_functions(places.reshape(-1, element.dim))[0]
        for number, node in enumerate(owned[nodes]):
            cells = rows[block[(near.nodes[block] == node).any(axis=1)]]
            counts = (cells[:, :, 0] == 0) @ (np.abs(shapes.T) > 1e-12) == 0  # within the region or boundary
            values = (cells[:, :, 1:] @ samples[number] - heights[number]) @ shapes.T
            rises[number] = max(rises[number], values[counts].max(initial=0))
    return rises
