"""From the record of a PDE on rank 0 to every process's rows of its Kronecker system."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.locate import format_point, point_weights
from lrsg_mpi.fem.partition import Layout, Part, scatter_parts
from lrsg_mpi.fem.topology import stacked
from lrsg_mpi.problems.discretisation import Discretisation, FieldTruncation, LinearOutput, Separated
from lrsg_mpi.problems.field_values import CELL_DATA, NODE_DATA
from lrsg_mpi.problems.problem import Record
from lrsg_mpi.problems.sizing import require_room
from lrsg_mpi.problems.weak_form import WeakForm
from lrsg_mpi.stochastic.expansion import Expansion
from lrsg_mpi.stochastic.factors import ONE, Factor

EXPANSION = "expansion-"  # how the names of its arrays start in a record
# Cells per node and matrix entries per row, in large meshes.
_DENSITIES = {"triangle": (2, 7), "quad": (1, 9), "tetra": (6, 15), "hexahedron": (1, 27)}


def require_room_for_mesh(group: Group, cell_counts: Mapping[str, int], variables: int) -> None:
    rows = sum(count // _DENSITIES[name][0] for name, count in cell_counts.items())
    entries = max(_DENSITIES[name][1] for name in cell_counts)
    require_room(group, rows=rows, entries_per_row=entries, terms=variables)


def discretise_record(group: Group, record: Record) -> Discretisation:
    """Collective. All processes need the description, and only rank 0 the arrays."""
    description = record.description
    expansion = _shared_expansion(group, record)
    modes = expansion.terms if expansion else 0
    variables = modes + len(description["terms"]) + len(description["source_terms"])
    require_room_for_mesh(group, dict(description["cells"]), variables)
    part, probes, n_x = _distribute(group, record)
    with group.together():
        form = WeakForm(description, part, expansion)
        form.integrate()
    _refuse_floating_pieces(group, part, form.reaction_sizes)

    factors = [ONE, *map(Factor.germ, range(variables))]
    loads = form.assembly.loads[:, part.rows.start : part.rows.stop]
    needed = group.sum(loads.any(axis=1)) > 0
    needed[0] = True
    findings = form.findings.combined(group)
    owned = np.flatnonzero(part.owned)
    fixed = owned[len(part.rows) :]
    weights = form.integrals | {name: _local_weights(part, *probe) for name, probe in probes.items()}
    return Discretisation(
        form.assembly.indptr,
        form.assembly.indices,
        form.assembly.values,
        factors,
        Separated(np.ascontiguousarray(loads[needed].T), [factors[j] for j in np.flatnonzero(needed)]),
        tuple(form.variables),
        not findings.has_wind,
        n_x,
        part.nodes[owned[: len(part.rows)]],
        part.nodes[fixed],
        Separated.certain(part.data["fixed"][fixed]),
        # Wind through a flux boundary makes a sound problem indefinite, so only doubt calls for the check.
        elliptic=not findings.has_wind or findings.diffusion_can_vanish,
        outputs={
            q["name"]: LinearOutput(Separated.certain(weights[q["name"]][owned]))
            for q in description["quantities"]
        },
        notes=description["notes"] + findings.notes(sum(count for _, count in description["cells"])),
        warnings=[*description["warnings"], *(expansion.warnings if expansion else ()), *findings.warnings()],
        truncation=FieldTruncation(modes, expansion.variance_captured, is_fixed=True) if expansion else None,
    )


def _shared_expansion(group: Group, record: Record) -> Expansion | None:
    if not record.description["field"]:
        return None
    names = group.allgather([name for name in record.arrays if name.startswith(EXPANSION)])[0]
    return Expansion.from_arrays(
        {name.removeprefix(EXPANSION): group.broadcast(record.arrays.get(name)) for name in names}
    )


def _distribute(group: Group, record: Record) -> tuple[Part, dict[str, Any], int]:
    """This process's part, the nodes and weights of each point value, and the number of all nodes."""
    layout, node_data, cell_data, probes, n_x = None, {}, {}, {}, 0
    with group.together():
        if group.is_root:
            arrays, points = record.arrays, np.ascontiguousarray(record.points, dtype=np.float64)
            cells = {name: stacked([record.cells[name]]) for name, _ in record.description["cells"]}
            for quantity in (
                quantity for quantity in record.description["quantities"] if "point" in quantity
            ):
                with blame(f"quantity[{quantity['name']}].point"):
                    found = point_weights(points, cells, quantity["point"])
                probes[quantity["name"]] = [array.tolist() for array in found]
            n_x = len(points)
            if len(arrays["fixed-nodes"]) == n_x:
                raise InputError(
                    "Every node has a Dirichlet value, so there is nothing to solve. Refine the mesh."
                )
            fixed = _at_nodes(n_x, arrays["fixed-nodes"], 1.0) > 0
            layout = Layout(points, cells, fixed, group.size, banded=record.description["banded"])
            node_data = {
                "fixed": _at_nodes(n_x, arrays["fixed-nodes"], arrays["fixed-values"]),
                "flux": _at_nodes(n_x, arrays["flux-nodes"], arrays["flux-loads"]),
                "floating": layout.floating,
            } | {name: array for name, array in arrays.items() if name.startswith(NODE_DATA)}
            cell_data = {name: array for name, array in arrays.items() if name.startswith(CELL_DATA)}
    probes, n_x = group.allgather([probes, n_x])[0]
    return scatter_parts(group, layout, node_data, cell_data), probes, n_x


def _at_nodes(count: int, nodes: Array, values: Array | float) -> Array:
    spread = np.zeros(count)
    spread[nodes] = values
    return spread


def _local_weights(part: Part, nodes: list[int], weights: list[float]) -> Array:
    local = np.zeros(len(part.nodes))
    for node, weight in zip(nodes, weights, strict=True):
        local[part.nodes == node] = weight
    return local


def _refuse_floating_pieces(group: Group, part: Part, reaction_sizes: Array) -> None:
    labels = np.where(part.owned, part.data["floating"], -1)
    count = int(group.max(labels.max(initial=-1))) + 1
    if not count:
        return
    singular = np.flatnonzero(group.sum(np.bincount(labels + 1, reaction_sizes, count + 1)[1:]) == 0)
    if len(singular):
        own = np.flatnonzero(labels == singular[0])
        own = own[np.argsort(part.nodes[own])[:1]]
        firsts = group.allgather([[int(part.nodes[node]), part.points[node].tolist()] for node in own])
        _, point = min(first for found in firsts for first in found)
        raise InputError(
            f"boundary: the problem is singular: the connected piece of the mesh at {format_point(point)} "
            "has no Dirichlet part and no reaction, so u is known only up to a constant. Give dirichlet on "
            "a part of its boundary, add a reaction, or join the piece to the rest of the mesh."
        )
