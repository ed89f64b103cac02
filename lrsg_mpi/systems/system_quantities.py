"""The quantities of a problem that comes as matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.checks import whole_number
from lrsg_mpi.components import component_number
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.fem.locate import point_weights
from lrsg_mpi.fem.topology import nodes_in, numbered_blocks
from lrsg_mpi.names import folded, suggestion
from lrsg_mpi.problems.discretisation import ExtremeOutput, FormulaOutput, LinearOutput, Output, Separated
from lrsg_mpi.problems.model import OutputSpec
from lrsg_mpi.problems.pde_parts import Derived, Maximum, Minimum, Named, PointValue
from lrsg_mpi.problems.pde_terms import ordered_outputs, require
from lrsg_mpi.systems.system_mesh import SystemMesh


@dataclass(frozen=True, eq=False)
class RowValue(Named):
    """The quantity `u[row]` of a `MatrixProblem`.

    Args:
        name: Its key in `Solution.quantities`.
        row: Its number, from 0.
        unit: A label for reports and plots.
    """

    row: int


@dataclass(frozen=True, eq=False)
class DotProduct(Named):
    """The quantity `vector . u` of a `MatrixProblem`.

    Args:
        name: Its key in `Solution.quantities`.
        vector: A path, an array or a PETSc Vec, with an entry for each row.
        unit: A label for reports and plots.

    Example:
        `DotProduct("compliance", f, unit="J")`
    """

    vector: Any


Placed = RowValue | PointValue | Maximum | Minimum
SystemQuantity = Placed | DotProduct | Derived


def specs_of(quantities: Sequence[SystemQuantity], variables: Sequence[str]) -> list[OutputSpec]:
    """Checked, and with each expression after the quantities that it uses."""
    require("quantities", quantities, list, tuple)
    specs = []
    for quantity in quantities:
        require("Each quantity of matrices", quantity, *SystemQuantity.__args__)
        kind, text = "sum", ""
        if isinstance(quantity, Derived):
            kind, text = "expression", quantity.expression
            require(f"quantity[{quantity.name}].expression", text, str)
        elif isinstance(quantity, Maximum | Minimum):
            kind = "maximum" if isinstance(quantity, Maximum) else "minimum"
        specs.append(OutputSpec(quantity.name, kind, text, quantity.unit))
    return ordered_outputs(specs, variables)


def output_of(spec: OutputSpec, weights: Array) -> Output:
    """`weights` are those of the local nodes; an extreme is taken where they are not zero."""
    if spec.kind == "expression":
        return FormulaOutput(spec.text, spec.unit)
    if spec.kind == "sum":
        return LinearOutput(Separated.certain(weights), unit=spec.unit)
    return ExtremeOutput(weights != 0, spec.kind == "maximum", spec.unit)


def weights_of(quantity: Placed, rows: int, components: int, mesh: SystemMesh | None) -> Array:
    """(rows,) Only rank 0 can tell."""
    weights = np.zeros(rows)
    with blame(f"quantity[{quantity.name}]"):
        if isinstance(quantity, RowValue):
            weights[whole_number("row", quantity.row, 0, rows - 1)] = 1
            return weights
        by_node = weights.reshape(-1, components)[:, _component(quantity.component, components)]
        if not isinstance(quantity, PointValue):
            by_node[_nodes_of(quantity.part, mesh)] = 1
        elif mesh is None or mesh.grid is None:
            raise InputError("a point needs a mesh with cells. Give one, or name a row.")
        else:
            nodes, shares = point_weights(mesh.points, mesh.grid.cells, quantity.point)
            by_node[nodes] = shares
    return weights


def _component(given: int | str | None, components: int) -> int:
    if given is None and components > 1:
        raise InputError(f"component is missing. Choose one from 0 to {components - 1}.")
    return component_number(0 if given is None else given, components)


def _nodes_of(part: str, mesh: SystemMesh | None) -> Array | slice:
    require("The part's name", part, str)
    grid = mesh.grid if mesh else None
    names = [*grid.regions, *grid.boundaries] if grid else []
    name = part if part in names else next((own for own in names if folded(own) == folded(part)), None)
    if name is None and folded(part) == "all":
        return slice(None)
    if name is None or grid is None:
        listed = ", ".join(["all", *names])
        raise InputError(f"there is no part {part!r}.{suggestion(part, names)} Choose from: {listed}.")
    blocks = grid.boundaries.get(name, {})
    if name in grid.regions:
        chosen = np.isin(np.arange(grid.cell_count), grid.regions[name])
        blocks = {kind: b[chosen[first : first + len(b)]] for kind, b, first in numbered_blocks(grid.cells)}
    if not any(map(len, blocks.values())):
        raise InputError(f"{name!r} is empty. Name another part.")
    return nodes_in(blocks).ravel()
