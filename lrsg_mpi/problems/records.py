"""A bound model as a record, and back. Records of format 1 are migrated as they are read."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.fem.box import Lattice
from lrsg_mpi.fem.grid import Grid
from lrsg_mpi.fem.steps import Steps
from lrsg_mpi.fem.topology import stacked
from lrsg_mpi.problems.binding import BoundModel
from lrsg_mpi.problems.field_values import CELL_DATA, FACET_DATA, NODE_DATA
from lrsg_mpi.problems.model import Model
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.problems.setting import Setting
from lrsg_mpi.problems.spread_record import lattice_shares, space_shares, with_mesh
from lrsg_mpi.stochastic.expansion import Expansion

FORMAT = 2
EXPANSION = "expansion-"  # how the names of its arrays start
UNREFINED = "unrefined-"  # likewise, of the points and cells of a refined mesh's origin


def record_of(
    group: Group, bound: BoundModel, expansion: Expansion | None, setting: Setting | None
) -> Record:
    """`setting` is that of `bound`, if it has been discretised. Collective."""
    record = Record("pde", {})
    with group.together():
        if group.is_root:
            record = _without_mesh(bound, expansion)
    record.description = group.from_root(lambda: record.description)
    shares = None
    if bound.lattice is not None:
        shares = partial(lattice_shares, group, bound.lattice)
    elif "steps" in record.description and not group.any(setting is None or setting.group is not group):
        assert setting is not None
        shares = partial(space_shares, setting.space, setting.n_x, bound.cell_counts)
    return with_mesh(record, group, bound.whole_grid, shares)


def _without_mesh(bound: BoundModel, expansion: Expansion | None) -> Record:
    """Of a refined mesh, it has the unrefined one, to which its regions, boundaries and data belong."""
    grid, lattice, arrays = bound.grid, bound.lattice, dict(bound.data)
    description: dict[str, Any] = {
        "format": FORMAT,
        "model": bound.model.describe(),
        "cells": list(bound.cell_counts.items()),
        "box": lattice and [axis.tolist() for axis in lattice.axes],
        "modes": expansion and expansion.terms,
    }
    if lattice is None:
        assert grid is not None
        # Values by facet depend on the order of the facets' nodes, which a new search need not repeat.
        has_facet_data = any(name.startswith(FACET_DATA) for name in arrays)
        parts = [*grid.boundaries.values(), grid.outer if has_facet_data else {}]
        description |= {
            "banded": grid.banded,
            "regions": list(grid.regions),
            "boundaries": list(grid.boundaries),
            "node_lists": list(grid.node_lists),
            "facets": [list(part) for part in parts],
            "warnings": grid.warnings,
        }
        arrays |= {f"region-{n}": cells.astype(np.int32) for n, cells in enumerate(grid.regions.values())}
        arrays |= {f"boundary-{n}-{kind}": part[kind] for n, part in enumerate(parts) for kind in part}
        if bound.steps:
            description["steps"] = asdict(bound.steps)
            description["unrefined"] = list(grid.cells)
            arrays |= {
                UNREFINED + name: array for name, array in {"points": grid.points, **grid.cells}.items()
            }
    if expansion is not None:
        arrays |= {EXPANSION + name: array for name, array in expansion.to_arrays().items()}
    return Record("pde", description, arrays)


def bound_from(record: Record) -> BoundModel:
    """Off rank 0, the record needs only its description."""
    description, counts = record.description, dict(record.description["cells"])
    model = Model.restore(description["model"])
    data = {n: a for n, a in record.arrays.items() if n.startswith((NODE_DATA, CELL_DATA, FACET_DATA))}
    if description["box"]:
        (cell_type,) = counts
        lattice = Lattice(tuple(np.array(axis, dtype=float) for axis in description["box"]), cell_type)
        return BoundModel(model, counts, lattice, None, data)
    steps = Steps(**description.get("steps", {}))
    points = record.arrays.get(UNREFINED + "points") if steps else record.points
    if points is None:
        return BoundModel(model, counts)
    cells = {
        name: stacked([record.arrays[UNREFINED + name] if steps else record.cells[name]])
        for name in description.get("unrefined", counts)
    }
    *parts, outer = (
        {kind: stacked([record.arrays[f"boundary-{number}-{kind}"]]) for kind in kinds}
        for number, kinds in enumerate(description["facets"])
    )
    grid = Grid(
        np.ascontiguousarray(points, dtype=np.float64),
        cells,
        {name: record.arrays[f"region-{number}"] for number, name in enumerate(description["regions"])},
        dict(zip(description["boundaries"], parts, strict=True)),
        banded=description["banded"],
        warnings=description["warnings"],
        node_lists=dict.fromkeys(description["node_lists"]),
    )
    if outer:
        grid.outer = outer
    return BoundModel(model, counts, None, grid, data, steps)


def expansion_from(group: Group, record: Record) -> Expansion | None:
    """Collective. Only rank 0 needs the arrays."""
    if not record.description["model"]["field"]:
        return None
    names = group.from_root(lambda: [name for name in record.arrays if name.startswith(EXPANSION)])
    arrays: dict[str, Array] = {name: group.broadcast(record.arrays.get(name)) for name in names}
    return Expansion.from_arrays({name.removeprefix(EXPANSION): array for name, array in arrays.items()})
