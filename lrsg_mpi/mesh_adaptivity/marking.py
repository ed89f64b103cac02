"""Which cells to refine, and how often. All here runs on rank 0."""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.local_refinement import cut_into_triangles, locally_refined
from lrsg_mpi.fem.transfer import Transfer, unchanged

_BULK = 0.5  # the share of the error that one pass marks (Doerfler, 1996)
_LEAST_BULK = 0.2
_PASSES = {2: 4, 3: 8}  # between two solves; a pass cuts a triangle into four and a tetrahedron into two
_MOST_GROWTH = 2.5  # of the nodes, after which no further pass starts: predictions then grow too poor
_FINEST = 2.0**-27  # of the mesh's extent, or of its distance from the origin times _FAR
_FAR = 2.0**-12
_PEAKED = 3.0  # a corner is singular if its cells' errors are this many times those at all its neighbours
_SINGULAR_POWER = 2 / 3  # of the distance from it, as in an L-shape
CUT = np.empty(0, dtype=np.int64)  # among marks: the quadrilaterals were cut into triangles


@dataclass(frozen=True)
class Refinement:
    """A finer mesh, and the cells marked in each pass that led to it."""

    transfer: Transfer
    marks: list[Array]
    limit: str = ""  # what ended the passes: "nodes" or "singular"


def refined_towards(
    grid: Grid, indicators: Array, reduction: float, most_nodes: int, *, may_cut: bool
) -> Refinement:
    """Refine until the sum of the cells' `indicators` is predicted to fall to the share `reduction`.

    Triangles and tetrahedra are refined locally, and other cells all over. Quadrilaterals that would so pass
    `most_nodes` are cut into triangles, if that is allowed.
    """
    if all(ELEMENTS[name].is_simplex for name in grid.cells):
        return _local_passes(Refinement(unchanged(grid), []), indicators, reduction, most_nodes)
    halvings = np.ceil(-np.log2(max(reduction, 1e-30)) / (2 * grid.order))
    if len(grid.points) * 2 ** (grid.dim * halvings) > most_nodes and grid.dim == 2 and may_cut:
        cut = cut_into_triangles(grid)
        shares = (indicators / np.bincount(cut.parents))[cut.parents]
        found = _local_passes(Refinement(cut, [CUT]), shares, reduction, most_nodes)
        if len(found.marks) > 1:
            return found
    halved = locally_refined(grid, marked := np.zeros(1, dtype=np.int64))
    fits = len(halved.grid.points) <= most_nodes
    return Refinement(halved, [marked]) if fits else Refinement(unchanged(grid), [], "nodes")


def _local_passes(start: Refinement, indicators: Array, reduction: float, most_nodes: int) -> Refinement:
    transfer, marks, grid = start.transfer, list(start.marks), start.transfer.grid
    aim, volumes, singular = reduction * indicators.sum(), _volumes(grid), _singular_corners(grid, indicators)
    gain = 1 - 2.0 ** (-2 * grid.order / (1 if grid.dim == 2 else 3))  # in a marked cell
    for number in range(_PASSES[grid.dim]):
        marked = bulk(indicators, min(max((1 - aim / indicators.sum()) / gain, _LEAST_BULK), _BULK))
        if is_too_small(transfer.grid, marked[0]):
            return Refinement(transfer, marks, "singular")
        step = locally_refined(transfer.grid, marked)
        if len(step.grid.points) > most_nodes and not number:  # one last step, as far as there is room
            room = (most_nodes - len(grid.points)) / (len(step.grid.points) - len(grid.points))
            marked = marked[: int(len(marked) * room / 2) * (room > 0.5)]
            step = locally_refined(grid, marked)
        if len(step.grid.points) > most_nodes or not len(marked):
            return Refinement(transfer, marks, "nodes")
        transfer = transfer.then(step)
        marks.append(marked)
        old, volumes = volumes[step.parents], _volumes(step.grid)
        indicators = indicators[step.parents] * _inherited(step, volumes / old, singular)
        if indicators.sum() <= aim or len(step.grid.points) >= _MOST_GROWTH * len(grid.points):
            break
    return Refinement(transfer, marks)


def is_too_small(grid: Grid, cell: int) -> bool:
    """Whether rounding forbids to refine this simplex."""
    finest = _FINEST * max(np.ptp(grid.points[grid.used], axis=0).max(), _FAR * np.abs(grid.points).max())
    corners = grid.points[_corners(grid)[cell]]
    return bool(abs(np.linalg.det(corners[1:] - corners[0])) < finest**grid.dim)


def _inherited(step: Transfer, sizes: Array, singular: Array) -> Array:
    """The share of its parent's indicator that each cell is expected to have, given that of its volume."""
    grid, is_singular = step.grid, np.isin(_corners(step.grid), singular).any(axis=1)
    near = np.bincount(step.parents, sizes * is_singular)[step.parents]  # the parent's part at such a corner
    at_corner = sizes * np.maximum(near, sizes) ** ((2 * _SINGULAR_POWER - 2) / grid.dim)
    return np.where(is_singular, at_corner, sizes ** (1 + 2 * grid.order / grid.dim))


def marks_for_width(grid: Grid, width: float, most_nodes: int) -> list[Array]:
    """Those that leave no cell wider than this along an axis, as far as `most_nodes` allows."""
    marks: list[Array] = []
    while True:
        widths = np.concatenate([np.ptp(grid.points[b], axis=1).max(axis=1) for b in grid.cells.values()])
        marked = np.flatnonzero(widths > width * grid.order)
        if not len(marked) or len(grid.points) * 2**grid.dim > most_nodes:
            return marks
        grid = locally_refined(grid, marked).grid
        marks.append(marked)


def replayed(grid: Grid, marks: list[Array]) -> Transfer | None:
    """The refinement that these marks gave before, or None if they belong to another mesh."""
    transfer = unchanged(grid)
    for marked in marks:
        grid = transfer.grid
        if marked.max(initial=0) >= grid.cell_count or not (len(marked) or grid.dim == 2):
            return None
        transfer = transfer.then(locally_refined(grid, marked) if len(marked) else cut_into_triangles(grid))
    return transfer


def bulk(indicators: Array, share: float) -> Array:
    """The fewest cells that hold this share of the sum, the worst first."""
    order = np.argsort(-indicators, kind="stable")
    sums = np.cumsum(indicators[order])
    return order[: np.searchsorted(sums, share * sums[-1]) + 1]


def _corners(grid: Grid) -> Array:
    (block,) = grid.cells.values()
    return block[:, : grid.dim + 1]


def _volumes(grid: Grid) -> Array:
    """Of simplices, between their corners, and up to a common factor."""
    corners = _corners(grid)
    return np.abs(np.linalg.det(grid.points[corners[:, 1:]] - grid.points[corners[:, :1]]))


def _singular_corners(grid: Grid, indicators: Array) -> Array:
    """The nodes at which the error peaks. There it falls slowly, so their cells are marked again."""
    corners, nodes = _corners(grid), len(grid.points)
    logarithms = np.repeat(np.log(indicators + 1e-12 * indicators.max()), corners.shape[1])
    heights = np.bincount(corners.ravel(), logarithms, nodes) / np.bincount(
        corners.ravel(), None, nodes
    ).clip(1)
    around = np.full(nodes, -np.inf)
    for shift in range(1, corners.shape[1]):
        np.maximum.at(around, corners, heights[np.roll(corners, shift, axis=1)])
    return np.flatnonzero(np.isfinite(around) & (heights > around + np.log(_PEAKED)))
