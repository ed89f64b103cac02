"""Meshes that users give as arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import CELL_TYPES, DIMENSIONS, SIZES
from lrsg_mpi.fem.grid import Blocks, Grid, checked_grid, refuse_cell_type
from lrsg_mpi.fem.lattice import corners_of, shape_of


def grid_from_arrays(
    points: Any, cells: Any, regions: Mapping[str, Any], boundaries: Mapping[str, Any]
) -> Grid:
    coordinates = real_array(points, "points")
    if coordinates.ndim != 2 or coordinates.shape[1] not in (2, 3) or not len(coordinates):
        raise InputError(f"points must have the shape (nodes, 2) or (nodes, 3), not {coordinates.shape}.")
    blocks = _cell_blocks(cells, coordinates)
    count = sum(len(block) for block in blocks.values())
    listed = {str(n): _boundary(str(n), b, blocks) for n, b in boundaries.items() if not callable(b)}
    members = {str(name): _members(region, count, f"The region {name!r}") for name, region in regions.items()}
    by_type = [str(name) for name, part in boundaries.items() if isinstance(part, Mapping)]
    grid = checked_grid(coordinates, blocks, members, listed, isolated=by_type)
    if grid.cell_count < count:
        raise InputError(f"cells lists {count - grid.cell_count} cells more than once. List each cell once.")
    for name, wanted in boundaries.items():
        if callable(wanted):
            chosen = real_array(wanted(*grid.points.T.copy()), f"The result of the boundary {name!r}")
            if chosen.shape != (len(grid.points),):
                raise InputError(f"The function of the boundary {name!r} must return one truth value a node.")
            grid.boundaries[str(name)] = {
                kind: facets[(chosen != 0)[corners_of(kind, facets)[1]].all(axis=1)]
                for kind, facets in grid.outer.items()
            }
    return grid


def real_array(values: Any, what: str) -> Array:
    """A copy in double precision."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must be real numbers in a regular array, not {str(values)[:60]!r}.")
    return array.astype(np.float64)


def _whole_numbers(values: Any, what: str) -> Array:
    array = real_array(values, what)
    if not ((np.abs(array) < 2**31) & (array == np.rint(array))).all():
        raise InputError(f"{what} must be whole numbers that count from 0.")
    return array.astype(np.int64)


def _cell_blocks(cells: Any, points: Array) -> Blocks:
    if not isinstance(cells, Mapping):
        block = _whole_numbers(cells, "cells")
        flat = points.shape[1] == 2 or np.ptp(points[:, 2]) == 0
        types = {kind.size: name for name, kind in CELL_TYPES.items() if kind.dim == (2 if flat else 3)}
        types.setdefault(3, "triangle")  # a surface in space gets a message of its own
        if block.ndim != 2 or block.shape[1] not in types:
            raise InputError(
                f"cells must have a row for each cell, not the shape {block.shape}: "
                f"{', '.join(f'{size} nodes for a {name}' for size, name in types.items())}."
            )
        cells = {types[block.shape[1]]: block}
    blocks = _by_type(cells, "cells")
    if {DIMENSIONS[name] for name in blocks} not in ({2}, {3}):
        raise InputError("cells must hold 2D cells only or 3D cells only. Give facets under boundaries.")
    return blocks


def _by_type(cells: Mapping[str, Any], what: str) -> Blocks:
    blocks = {}
    for name, nodes in cells.items():
        if name not in SIZES:
            raise refuse_cell_type(name)
        block = _whole_numbers(nodes, f"{what}[{name!r}]")
        if block.size and block.shape[1:] != (SIZES[name],):
            raise InputError(
                f"{what}[{name!r}] must have the shape (cells, {SIZES[name]}), not {block.shape}."
            )
        if block.size:
            blocks[name] = block
    return blocks


def _members(region: Any, count: int, what: str) -> Array:
    members = _whole_numbers(region, what)
    if np.asarray(region).dtype == bool:
        if members.shape == (count,):
            return np.flatnonzero(members)
    elif members.ndim == 1 and ((members >= 0) & (members < count)).all():
        return np.unique(members)
    raise InputError(f"{what} must be a mask of the {count} cells, or cell numbers from 0 to {count - 1}.")


def _boundary(name: str, entities: Any, cells: Blocks) -> Blocks:
    dim = DIMENSIONS[next(iter(cells))]
    if isinstance(entities, Mapping):
        blocks = _by_type(entities, f"boundaries[{name!r}]")
        if any(DIMENSIONS[kind] >= dim for kind in blocks):
            raise InputError(f"The boundary {name!r} holds {dim}D cells. Give those under regions.")
        return blocks
    nodes = _whole_numbers(entities, f"The boundary {name!r}")
    if nodes.ndim == 1:
        return {"vertex": (np.flatnonzero(nodes) if np.asarray(entities).dtype == bool else nodes)[:, None]}
    sides = {side for kind in cells for side in shape_of(kind).facets}
    second_order = any(shape_of(kind).names[0] != kind for kind in cells)
    types = {
        kind.size: kind.name
        for kind in CELL_TYPES.values()
        if kind.dim == dim - 1 and (shape_of(kind.name).names[0] if second_order else kind.name) in sides
    }
    if nodes.ndim != 2 or nodes.shape[1] not in types:
        sizes = " or ".join(map(str, sorted(types)))
        raise InputError(
            f"The boundary {name!r} must be a list of nodes, or have a row of {sizes} nodes for each "
            f"facet, not the shape {nodes.shape}."
        )
    return {types[nodes.shape[1]]: nodes}
