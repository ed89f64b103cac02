"""What a boundary that is given as a list of nodes spans: the parts that new nodes must join."""

from collections.abc import Mapping

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.elements import ELEMENTS, of_order
from lrsg_mpi.fem.lattice import corners_of
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.fem.topology import Blocks, first_equal, joined_blocks

_SMOOTH = np.cos(np.radians(30))  # outer facets that meet at a smaller angle belong to one face


def spanned(
    points: Array, cells: Mapping[str, Array], outer: Blocks, nodes: Array
) -> tuple[Blocks, str | None]:
    """The cells, facets, edges and vertices that `nodes` stand for, in first order, and a place of doubt.

    Having all its corners in the list is not enough: an edge may merely cut a corner of the listed line, or
    join two listed walls. Where the list has nodes between corners, these settle that.
    """
    listed = np.zeros(len(points), dtype=bool)
    listed[nodes] = True
    near = {name: block[listed[block].any(axis=1)] for name, block in cells.items()}
    vertices = {"vertex": np.flatnonzero(listed)[:, None].astype(np.int32)}
    if any(listed[block[:, len(ELEMENTS[name].corners) :]].any() for name, block in near.items()):
        parts = [near, _sides(near), _edges(near)]
        found = [
            corners_of(name, rows[listed[rows[:, : _on_edges(name)]].all(axis=1)])
            for part in parts
            for name, rows in part.items()
        ]
        return {name: rows for name, rows in found if len(rows)} | vertices, None
    near, outer = (dict(corners_of(*item) for item in blocks.items()) for blocks in (near, outer))
    walls, ears = _without_ears(points, outer, listed)
    loose = listed & ~_nodes_of(walls, len(points))
    whole = _within(near, listed)
    solid = _solid(near, whole, listed & ~_nodes_of(outer, len(points)), listed)
    loose &= ~_nodes_of(solid, len(points))
    doubtful = _touching(whole, loose) | (
        {} if points.shape[1] == 2 else _touching({"triangle": ears}, loose)
    )
    chords = _chords(points, doubtful, walls)
    sheets = _without(_touching(_within(_sides(near), listed), loose), chords)
    loose &= ~_nodes_of(sheets, len(points))
    lines = _without(_touching(_within(_edges(near), listed), loose), chords)
    merged = joined_blocks(
        block for part in (solid, walls, sheets, lines, vertices) for block in part.items()
    )
    doubt = next((format_point(points[rows[0]].mean(axis=0)) for rows in doubtful.values()), None)
    return merged, doubt


def _on_edges(name: str) -> int:
    """How many nodes lie on the edges. A list that was made for quad8 or hexahedron20 has no others."""
    return len(ELEMENTS[name].corners) + len(ELEMENTS[name].shape.edges)


def _nodes_of(blocks: Blocks, count: int) -> Array:
    mask = np.zeros(count, dtype=bool)
    for rows in blocks.values():
        mask[rows] = True
    return mask


def _kept(blocks: Blocks, masks: list[Array]) -> Blocks:
    return {name: rows[mask] for (name, rows), mask in zip(blocks.items(), masks, strict=True) if mask.any()}


def _within(blocks: Blocks, nodes: Array) -> Blocks:
    return _kept(blocks, [nodes[rows].all(axis=1) for rows in blocks.values()])


def _touching(blocks: Blocks, nodes: Array) -> Blocks:
    return _kept(blocks, [nodes[rows].any(axis=1) for rows in blocks.values()])


def _distinct(parts: list[tuple[str, Array]]) -> Blocks:
    blocks = joined_blocks((name, rows.reshape(-1, rows.shape[-1])) for name, rows in parts)
    return _kept(blocks, [first_equal(rows) == np.arange(len(rows)) for rows in blocks.values()])


def _sides(cells: Blocks) -> Blocks:
    return _distinct(
        [
            (kind, rows[:, sides])
            for name, rows in cells.items()
            for kind, sides in ELEMENTS[name].facets.items()
        ]
    )


def _edges(cells: Blocks) -> Blocks:
    parts = []
    for name, rows in cells.items():
        element = ELEMENTS[name]
        columns = [(*span, point) for point, span in enumerate(element.shape.spans) if len(span) == 2]
        parts.append(
            (str(of_order("line", element.order)), rows[:, np.array(columns)[:, : element.order + 1]])
        )
    return _distinct(parts)


def _has(rows: Array, among: Array) -> Array:
    return first_equal(np.concatenate([among, rows]))[len(among) :] < len(among)


def _solid(near: Blocks, whole: Blocks, inner: Array, listed: Array) -> Blocks:
    """A body in the list shows by an inner node whose cells are all in the list."""
    deep = inner.copy()
    for rows in near.values():
        deep[rows[~listed[rows].all(axis=1)]] = False
    body = _nodes_of(_touching(whole, deep), len(listed))
    return _touching(whole, body)


def _without_ears(points: Array, outer: Blocks, listed: Array) -> tuple[Blocks, Array]:
    """The listed outer facets, apart from triangles that only cut the corner of a face that is not listed."""
    walls = _within(outer, listed)
    if "triangle" not in walls or listed.sum() == 3:
        return walls, np.empty((0, 3), dtype=np.int32)
    triangles = outer["triangle"][listed[outer["triangle"]].any(axis=1)]
    inside = listed[triangles].all(axis=1)
    normals = np.cross(*(points[triangles[:, k]] - points[triangles[:, 0]] for k in (1, 2)))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    first = first_equal(triangles[:, ELEMENTS["triangle"].shape.edges].reshape(-1, 2)) // 3
    second = np.arange(len(first)) // 3
    smooth = (first != second) & (np.abs((normals[first] * normals[second]).sum(axis=1)) > _SMOOTH)
    one, other = np.append(first[smooth], second[smooth]), np.append(second[smooth], first[smooth])
    ears = np.zeros(len(triangles), dtype=bool)
    ears[one[inside[one] & ~inside[other]]] = True
    ears[one[inside[other]]] = False
    return walls | {"triangle": triangles[inside & ~ears]}, triangles[ears]


def _chords(points: Array, cells: Blocks, walls: Blocks) -> Array:
    """In a simplex that lies in a bend of the listed line or surface, the longest edge cuts the bend."""
    chords = [np.empty((0, 2), dtype=np.int32)]
    on_walls = np.concatenate([*chords, *_edges(walls).values()])
    for name, rows in cells.items():
        element = ELEMENTS[name]
        if element.is_simplex or "triangle" in element.facets:
            if not element.is_simplex:
                element, rows = ELEMENTS["triangle"], rows[:, element.facets["triangle"]].reshape(-1, 3)
            edges = rows[:, element.shape.edges]
            lengths = np.square(points[edges[..., 0]] - points[edges[..., 1]]).sum(axis=2)
            lengths[_has(edges.reshape(-1, 2), on_walls).reshape(lengths.shape)] = 0
            chords.append(edges[np.arange(len(rows)), lengths.argmax(axis=1)])
    return np.concatenate(chords)


def _without(blocks: Blocks, chords: Array) -> Blocks:
    cut = [_has(rows[:, ELEMENTS[name].shape.edges].reshape(-1, 2), chords) for name, rows in blocks.items()]
    return _kept(
        blocks,
        [~mask.reshape(len(rows), -1).any(axis=1) for mask, rows in zip(cut, blocks.values(), strict=True)],
    )
