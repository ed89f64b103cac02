"""Whether the cells fit together: at a facet that has only one cell, there must be no other cell.

Points on the outer facets are looked up among the cells. That finds hanging nodes, parts that meet with
different nodes, and bodies that overlap, in a time that is nearly linear in the size of the mesh.
"""

from collections.abc import Mapping

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.fem.wall_probes import Contacts, Prober
from lrsg_mpi.fem.walls import Walls

_NEAR = 1e-3  # of another cell's size: a facet that is so near to one is looked at closely
# How far probes then lie beyond a facet, relative to its distance from its cell's centre.
_TOUCH = 3e-4  # a narrower gap is taken for the rounding of a file's digits
_OVERLAP = -1e-2  # a shallower overlap is taken for touching
_SLIVER = 0.5  # spans the gap that a hanging node leaves when it is moved onto a curve
_AS_ONE = "as one (in Gmsh: BooleanFragments, or Coherence)"


def check_conformity(points: Array, cells: Mapping[str, Array], walls: Walls) -> list[str]:
    """Refuse a mesh that cannot be meant, and return warnings for one whose gaps may be slits."""
    if walls.crowded is not None:
        raise _overlap(points[walls.crowded].mean(axis=0), "more than two share a side. Mesh that part again")
    if walls.folded is not None or not walls.parts:
        nodes = next(iter(cells.values()))[0] if walls.folded is None else walls.folded
        raise _overlap(points[nodes].mean(axis=0), "the mesh is folded over. Mesh that part again")
    probe = Prober(points, cells, walls.parts)
    every = np.arange(len(probe.owners))
    suspects = probe.contacts(0.0, every, _NEAR).facets
    if len(inside := probe.contacts(_OVERLAP, suspects).where):
        raise _overlap(inside[0], f"one part lies on another, not joined to it. Mesh the parts {_AS_ONE}")
    touching = probe.contacts(_TOUCH, suspects)
    if where := _hanging_node(probe, touching):
        raise InputError(
            f"The mesh does not conform near {where}: nodes hang on a side of a cell, or a side is split "
            "differently by its two cells, so the cells there are not joined. Refine without hanging nodes, "
            f"or mesh the parts {_AS_ONE}."
        )
    warnings = _slit_warnings(points, probe, touching)
    if where := _hanging_node(probe, probe.across_gaps(_SLIVER, every)):
        warnings.append(
            f"The mesh has a sliver of a hole near {where}, as a hanging node or a missing cell leaves. Its "
            "sides count as an outer boundary. Unless that is meant, mesh that part again."
        )
    return warnings


def _overlap(where: Array, fault: str) -> InputError:
    return InputError(f"Cells overlap near {format_point(where)}: {fault}.")


def _keys(probe: Prober, cells: Array, nodes: Array) -> Array:
    """A number for each pair of a cell and one of its row of nodes."""
    return cells[:, None].astype(np.int64) * len(probe.points) + nodes


def _hanging_node(probe: Prober, contacts: Contacts) -> str | None:
    """The place of an outer facet whose corners all belong to the facets that face it.

    Across a slit, some corners are always doubled.
    """
    facing = _keys(probe, contacts.cells, probe.corners[contacts.facets])
    faced = np.unique(contacts.facets)
    hanging = faced[np.isin(_keys(probe, probe.owners[faced], probe.corners[faced]), facing).all(axis=1)]
    if not len(hanging):
        return None
    return format_point(probe.points[np.unique(probe.corners[hanging[0]])].mean(axis=0) + probe.origin)


def _slit_warnings(points: Array, probe: Prober, touching: Contacts) -> list[str]:
    warnings = []
    unmatched = touching.where
    if len(doubled := _coincident(points, np.unique(probe.corners))):
        warnings.append(
            f"{len(doubled)} nodes of the mesh lie on other nodes, such as at "
            f"{format_point(points[doubled[0, 0]])}, so the cells there are not joined. Unless that is a "
            "slit, merge them (in Gmsh: Coherence)."
        )
        corners = probe.corners[touching.facets]
        shared = np.isin(_keys(probe, touching.cells, corners), _keys(probe, probe.owners, probe.corners))
        unmatched = unmatched[~(shared | np.isin(corners, doubled)).all(axis=1)]
    if len(unmatched):
        warnings.append(
            f"Parts of the mesh meet with different nodes, such as near {format_point(unmatched[0])}, so "
            "they are not joined, and each side there is an outer boundary. Unless that is a slit, mesh "
            f"the parts {_AS_ONE}."
        )
    return warnings


def _coincident(points: Array, nodes: Array) -> Array:
    """Pairs of `nodes` that lie on each other."""
    own = points[nodes]
    lattice = np.rint((own - own.min(axis=0)) * (1e12 / np.ptp(own, axis=0).max()))
    order = np.lexsort(lattice.T)
    same = np.flatnonzero((lattice[order[1:]] == lattice[order[:-1]]).all(axis=1))
    return nodes[np.stack([order[same], order[same + 1]], axis=1)]
