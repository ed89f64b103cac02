"""Refinement that brings hidden data into view. It needs no solve. All here runs on rank 0."""

import math

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.local_refinement import cut_into_triangles, locally_refined
from lrsg_mpi.fem.transfer import unchanged
from lrsg_mpi.mesh_adaptivity.carried_data import rebound
from lrsg_mpi.mesh_adaptivity.hidden_data import hidden_data
from lrsg_mpi.mesh_adaptivity.marking import CUT, Refinement, bulk, is_too_small
from lrsg_mpi.mesh_adaptivity.refinable import RefinableProblem

_BULK = 0.8  # of the hidden share, that one pass marks
_MOST_PASSES = 40
_MOST_GROWTH, _FEW_NODES = 2.5, 500  # past both, no further pass starts before the next solve


def refined_for_data(problem: RefinableProblem, share: float, most_nodes: int) -> Refinement:
    """Refine until no more than this `share` of the data is hidden, or the mesh has grown much."""
    bound, transfer = problem.whole, unchanged(problem.grid)
    marks: list[Array] = []
    enough = max(_MOST_GROWTH * len(transfer.grid.points), _FEW_NODES)
    for _ in range(_MOST_PASSES):
        grid, (hidden, cells) = transfer.grid, hidden_data(bound, problem.model)
        if hidden.share <= share or len(grid.points) > enough:
            break
        marked = bulk(cells, _BULK)
        if all(ELEMENTS[name].is_simplex for name in grid.cells):
            if is_too_small(grid, marked[0]):
                return Refinement(transfer, marks, "singular")
        elif grid.dim == 2 and problem.fits_any_cells:
            halvings = math.ceil(math.log2(hidden.share / share))
            marked = CUT if len(grid.points) * 4.0**halvings > most_nodes else np.zeros(1, dtype=np.int64)
        step = locally_refined(grid, marked) if len(marked) else cut_into_triangles(grid)
        if len(step.grid.points) > most_nodes:
            return Refinement(transfer, marks, "nodes")
        bound, transfer = rebound(bound, problem.model, step), transfer.then(step)
        marks.append(marked)
    return Refinement(transfer, marks)
