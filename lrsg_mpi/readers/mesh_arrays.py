"""Meshes that users give as arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import DIMENSIONS, ELEMENTS, SIZES
from lrsg_mpi.fem.grid import Blocks, Grid, checked_grid, refuse_cell_type


def grid_from_arrays(
    points: Any, cells: Any, regions: Mapping[str, Any], boundaries: Mapping[str, Any]
) -> Grid:
    coordinates = real_array(points, "points")
    if coordinates.ndim != 2 or coordinates.shape[1] not in (2, 3) or not len(coordinates):
        raise InputError(f"points must have the shape (nodes, 2) or (nodes, 3), not {coordinates.shape}.")
    blocks = _cell_blocks(cells, coordinates)
    count = sum(len(block) for block in blocks.values())
    facet_type = ELEMENTS[next(iter(blocks))].facet_type
    listed = {str(n): _boundary(str(n), b, facet_type) for n, b in boundaries.items() if not callable(b)}
    members = {str(name): _members(region, count, f"The region {name!r}") for name, region in regions.items()}
    grid = checked_grid(coordinates, blocks, members, listed)
    if grid.cell_count < count:
        raise InputError(f"cells lists {count - grid.cell_count} cells more than once. List each cell once.")
    for name, wanted in boundaries.items():
        if callable(wanted):
            chosen = real_array(wanted(*grid.points.T.copy()), f"The result of the boundary {name!r}")
            if chosen.shape != (len(grid.points),):
                raise InputError(f"The function of the boundary {name!r} must return one truth value a node.")
            facets = grid.outer_facets[(chosen != 0)[grid.outer_facets].all(axis=1)]
            grid.boundaries[str(name)] = {facet_type: facets}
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
        types = {3: "triangle", 4: "quad" if flat else "tetra", 8: "hexahedron"}
        if block.ndim != 2 or block.shape[1] not in types:
            raise InputError(
                f"cells must have a row of 3, 4 or 8 nodes for each cell, not the shape {block.shape}."
            )
        cells = {types[block.shape[1]]: block}
    blocks = {}
    for name, nodes in cells.items():
        if name not in SIZES:
            raise refuse_cell_type(name)
        block = _whole_numbers(nodes, f"cells[{name!r}]")
        if block.size and block.shape[1:] != (SIZES[name],):
            raise InputError(
                f"cells[{name!r}] must have the shape (cells, {SIZES[name]}), not {block.shape}."
            )
        if block.size:
            blocks[name] = block
    if {DIMENSIONS[name] for name in blocks} not in ({2}, {3}):
        raise InputError("cells must hold 2D cells only or 3D cells only. Give facets under boundaries.")
    return blocks


def _members(region: Any, count: int, what: str) -> Array:
    members = _whole_numbers(region, what)
    if np.asarray(region).dtype == bool:
        if members.shape == (count,):
            return np.flatnonzero(members)
    elif members.ndim == 1 and ((members >= 0) & (members < count)).all():
        return np.unique(members)
    raise InputError(f"{what} must be a mask of the {count} cells, or cell numbers from 0 to {count - 1}.")


def _boundary(name: str, entities: Any, facet_type: str) -> Blocks:
    nodes = _whole_numbers(entities, f"The boundary {name!r}")
    if nodes.ndim == 1:
        return {"vertex": (np.flatnonzero(nodes) if np.asarray(entities).dtype == bool else nodes)[:, None]}
    if nodes.shape[1:] != (SIZES[facet_type],):
        raise InputError(
            f"The boundary {name!r} must be a list of nodes, or have a row of {SIZES[facet_type]} nodes for "
            f"each facet, not the shape {nodes.shape}."
        )
    return {facet_type: nodes}
