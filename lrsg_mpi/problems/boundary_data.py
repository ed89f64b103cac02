"""Boundary conditions, turned into values and loads at the nodes of a whole mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.assembly import Places, add_load
from lrsg_mpi.fem.elements import DIMENSIONS, ELEMENTS
from lrsg_mpi.fem.geometry import facet_rule
from lrsg_mpi.fem.grid import Blocks, Grid
from lrsg_mpi.fem.locate import format_point
from lrsg_mpi.fem.topology import first_equal
from lrsg_mpi.names import find_name, folded
from lrsg_mpi.problems.field_values import EVERYWHERE, Field, innermost


@dataclass(frozen=True)
class Condition:
    name: str
    is_flux: bool
    value: Field

    @property
    def is_default(self) -> bool:
        return folded(self.name) == EVERYWHERE

    def describe(self) -> dict[str, Any]:
        return {"name": self.name, "flux" if self.is_flux else "dirichlet": self.value.describe()}


def boundary_arrays(
    grid: Grid, conditions: Sequence[Condition], gauss_points: int, warnings: list[str]
) -> dict[str, Array]:
    """The fixed nodes with their values, and the nodes that flux enters with their loads.

    Nodes in no cell are fixed at the least Dirichlet value, which leaves the solution's range as it is.
    """
    conditions = sorted(conditions, key=lambda condition: not condition.is_default)
    parts = _without_overlaps(grid, conditions, [_entities(grid, c, warnings) for c in conditions])
    values, loads = np.full(len(grid.points), np.nan), np.zeros(len(grid.points))
    pieces = [
        (c, kind, block) for c, part in zip(conditions, parts, strict=True) for kind, block in part.items()
    ]
    for condition, kind, block in sorted(pieces, key=lambda piece: -DIMENSIONS[piece[1]]):
        field = condition.value.bound(grid)
        beside = slice(None) if field.by_cell is None else grid.cells_beside(block)
        if condition.is_flux:
            shape_values, weights = facet_rule(grid.points, block, ELEMENTS[kind], gauss_points)
            add_load(
                loads,
                block,
                shape_values,
                weights * field.at(Places(grid.points, block, shape_values, beside, ELEMENTS[kind])),
            )
        else:
            values[block] = field.at(Places(grid.points, block, np.eye(block.shape[1]), beside, None))
    for condition, part in zip(conditions, parts, strict=True):
        if not part:
            warnings.append(f"boundary.{condition.name} has no effect: other conditions cover all of it.")
    given = values[~np.isnan(values)]
    values[~grid.used] = given.min() if len(given) else 0.0
    fixed, loaded = np.flatnonzero(~np.isnan(values)), np.flatnonzero(loads)
    return {
        "fixed-nodes": fixed,
        "fixed-values": values[fixed],
        "flux-nodes": loaded,
        "flux-loads": loads[loaded],
    }


def _entities(grid: Grid, condition: Condition, warnings: list[str]) -> Blocks:
    key = f"boundary.{condition.name}"
    if condition.is_default:
        with blame("mesh"):
            outer = grid.outer_facets
        for name in (name for name in grid.boundaries if folded(name) == EVERYWHERE):
            if len(grid.boundaries[name].get(grid.facet_type, ())) != len(outer):
                warnings.append(
                    f"{key} is the whole outer boundary, not the mesh's group {name!r}. Use its number."
                )
        return {grid.facet_type: outer}
    found = grid.boundaries[find_name(condition.name, [*grid.boundaries, EVERYWHERE], "boundary", key)]
    blocks = {kind: block for kind, block in found.items() if len(block)}
    if condition.is_flux and blocks:
        if grid.facet_type not in blocks:
            raise InputError(
                f"{key}: a flux needs sides of cells, but this part has only points or edges. "
                "Use dirichlet there, or a source around it."
            )
        blocks = {grid.facet_type: blocks[grid.facet_type]}
    if not blocks:
        raise InputError(f"{key}: this part of the mesh is empty. Correct it, or remove the condition.")
    for block in blocks.values():
        if not grid.used[block].all():
            where = format_point(grid.points[block[~grid.used[block]][0]])
            raise InputError(
                f"{key}: its node at {where} belongs to no cell. Embed this part in the meshed domain."
            )
    return blocks


def _without_overlaps(grid: Grid, conditions: Sequence[Condition], parts: list[Blocks]) -> list[Blocks]:
    """Give each facet to the innermost part that has it; "all" keeps the rest."""
    kind = grid.facet_type
    holders = [index for index, part in enumerate(parts) if kind in part]
    if not holders:
        return parts
    facets = np.concatenate([parts[index][kind] for index in holders])
    ends = np.cumsum([len(parts[index][kind]) for index in holders])
    groups = [np.unique(numbers) for numbers in np.split(first_equal(facets), ends[:-1])]
    held = [conditions[index] for index in holders]
    if held[0].is_default:
        # With every facet in it, and one more, "all" encloses even parts that lie inside the domain.
        outer, groups[0] = groups[0], np.arange(len(facets) + 1)
    with blame("boundary"):
        labels = innermost(groups, len(facets) + 1, [c.name for c in held], [_meaning(c) for c in held])
    if held[0].is_default:
        groups[0] = outer
    for label, (index, group) in enumerate(zip(holders, groups, strict=True)):
        parts[index] = parts[index] | {kind: facets[group[labels[group] == label]]}
    return [{name: block for name, block in part.items() if len(block)} for part in parts]


def _meaning(condition: Condition) -> Any:
    """Equal for two conditions only if they surely say the same."""
    description = condition.value.describe()
    if not description["formulas"] or None in description["formulas"]:
        return condition.name
    return condition.is_flux, description["formulas"], description.get("regions")
