"""From a file's blocks and groups to a grid with regions and boundaries. docs/mesh-files.md has the rules."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.fem.elements import CELL_TYPES, ELEMENTS
from lrsg_mpi.fem.grid import Blocks, Grid, checked_grid
from lrsg_mpi.readers.collapsed_cells import split_off_collapsed_cells
from lrsg_mpi.readers.mesh_content import Block, Group, MeshContent

_SAMPLED_CELLS = 500  # that tell the order of a block's nodes


def grid_of_content(content: MeshContent) -> Grid:
    if not len(content.points):
        raise InputError(
            "It has no nodes. If it holds only tags, give it as boundaries beside the mesh's file."
        )
    dim = max((block.dim for block in content.blocks if len(block.nodes)), default=0)
    if dim < 2:
        raise InputError(
            "It has no triangles, quadrilaterals or solid cells. Mesh in 2D or 3D; once a model has "
            "physical groups, Gmsh saves only those, so add a Physical Surface or Physical Volume."
        )
    content.check_nodes(len(content.points))
    split_off_collapsed_cells(content)
    points = np.asarray(content.points, dtype=np.float64)
    blocks = [Block(block.cell_type, _in_our_order(points, block)) for block in content.blocks]
    groups = [group for group in _named(content) if len(blocks[group.block].nodes[group.members])]

    cells, first_cells = _cells(blocks, dim)
    regions = {
        name: np.unique(np.concatenate([_cell_numbers(group, blocks, first_cells) for group in parts]))
        for name, parts in _by_name([g for g in groups if g.block in first_cells], blocks).items()
    }
    lower = _by_name([g for g in groups if g.block not in first_cells], blocks)
    boundaries = {name: _entities(parts, blocks) for name, parts in lower.items()}
    node_sets = {name: None for name, parts in lower.items() if parts[0].is_node_set}
    grid = checked_grid(points, cells, regions, boundaries, isolated=boundaries.keys() - node_sets)
    for name in node_sets:
        if facets := _facets_of_nodes(grid, boundaries[name]["vertex"]):
            grid.boundaries[name] = facets
            grid.node_lists.pop(name, None)
    grid.warnings += dict.fromkeys(content.warnings)
    return grid


def _in_our_order(points: Array, block: Block) -> Array:
    """Put the nodes after the corners in our order, by where they lie.

    Each format has an order of its own, VTK's has changed between versions, and converters such as meshio
    often keep the one that they were given. So the format does not tell the order.
    """
    kind = CELL_TYPES[block.cell_type]
    if kind.dim < 2 or not len(block.nodes):
        return block.nodes
    shape = ELEMENTS[kind.completed or kind.name].shape
    corners = len(shape.corners)
    if kind.size == corners:
        return block.nodes
    from scipy.optimize import linear_sum_assignment

    places = points[block.nodes[:: 1 + len(block.nodes) // _SAMPLED_CELLS]]
    with np.errstate(all="ignore"):  # cells without size or place are refused later
        places = places - places[:, :1]
        places /= np.abs(places).max(axis=(1, 2), keepdims=True)
        straight = np.stack([places[:, span].mean(axis=1) for span in shape.spans[corners : kind.size]], 1)
        misfit = ((straight[:, :, None] - places[:, None, corners:]) ** 2).sum(axis=(0, 3))
    if not np.isfinite(misfit).all():
        return block.nodes
    return block.nodes[:, [*range(corners), *(corners + linear_sum_assignment(misfit)[1])]]


def _named(content: MeshContent) -> Iterator[Group]:
    """Each group under all its names. A value of a cell array stands alone where that is unambiguous."""
    arrays: dict[int, set[str]] = defaultdict(set)
    for group in content.groups:
        if group.array is not None:
            arrays[content.blocks[group.block].dim].add(group.array)
    several = len(set().union(*arrays.values())) > 1
    for group in content.groups:
        dim = content.blocks[group.block].dim
        if group.array is not None and group.array != "gmsh:physical":
            if several:
                yield replace(group, name=f"{group.array}={group.name}")
            # Arrays such as vtkGhostType are VTK's own bookkeeping.
            if several and {name for name in arrays[dim] if not name.startswith("vtk")} != {group.array}:
                continue
        yield group
        if group.is_number and (name := content.tag_names.get((dim, group.name))):
            yield replace(group, name=name, is_number=False)


def _by_name(groups: list[Group], blocks: list[Block]) -> dict[str, list[Group]]:
    """Names come before numbers and hide them; a number means its group of the highest dimension.

    A node set yields to the facets of the same name.
    """

    def precedence(group: Group) -> tuple[bool, bool, int]:
        return not group.is_number, not group.is_node_set, blocks[group.block].dim * group.is_number

    collected = defaultdict(list)
    for group in sorted(groups, key=lambda group: group.is_number):
        collected[group.name].append(group)
    highest = {name: max(map(precedence, parts)) for name, parts in collected.items()}
    return {name: [g for g in parts if precedence(g) == highest[name]] for name, parts in collected.items()}


def _cells(blocks: list[Block], dim: int) -> tuple[Blocks, dict[int, int]]:
    """The cells by type, and the number of the first cell of each block that holds some."""
    cells, first_cells, count = {}, {}, 0
    for cell_type in (name for name, kind in CELL_TYPES.items() if kind.dim == dim):
        own = [i for i, block in enumerate(blocks) if block.cell_type == cell_type and len(block.nodes)]
        for index in own:
            first_cells[index], count = count, count + len(blocks[index].nodes)
        if own:
            cells[cell_type] = np.concatenate([blocks[index].nodes for index in own])
    return cells, first_cells


def _cell_numbers(group: Group, blocks: list[Block], first_cells: dict[int, int]) -> Array:
    members = group.members
    if isinstance(members, slice):
        members = np.arange(len(blocks[group.block].nodes))
    return first_cells[group.block] + members


def _entities(groups: list[Group], blocks: list[Block]) -> Blocks:
    parts = defaultdict(list)
    for group in groups:
        parts[blocks[group.block].cell_type].append(blocks[group.block].nodes[group.members])
    return {kind: _each_once(np.concatenate(rows)) for kind, rows in parts.items()}


def _each_once(entities: Array) -> Array:
    """A set may list an inner facet from both its sides, which would double a flux."""
    return entities[np.sort(np.unique(np.sort(entities, axis=1), axis=0, return_index=True)[1])]


def _facets_of_nodes(grid: Grid, nodes: Array) -> Blocks:
    """The outer facets that these nodes make up, if they make up nothing else."""
    chosen = np.zeros(len(grid.points), dtype=bool)
    chosen[nodes] = True
    facets = {}
    for kind, outer in grid.outer.items():
        inside = chosen[outer[:, : len(ELEMENTS[kind].corners)]].all(axis=1)
        if inside.any():
            facets[kind] = outer[inside]
    for block in facets.values():
        chosen[block] = False
    return {} if chosen.any() else facets
