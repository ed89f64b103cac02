"""Each quantity on the two meshes, and the cells that cause the difference.

The cells' shares are dual-weighted residuals (Becker and Rannacher, 2001): the coarse solution's residual on
the fine mesh, times what the coarse mesh lacks of the quantity's adjoint.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.fem.space import Patch
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.tensor import residual_tensor
from lrsg_mpi.mesh_adaptivity.adjoints import adjoint_solutions
from lrsg_mpi.mesh_adaptivity.comparison import Comparison, Level
from lrsg_mpi.mesh_adaptivity.nodal_rows import on_root
from lrsg_mpi.mesh_adaptivity.peaks import Peak, peak_of
from lrsg_mpi.mesh_adaptivity.readings import Reading, Survey
from lrsg_mpi.problems.discretisation import ExtremeOutput, FormulaOutput, LinearOutput
from lrsg_mpi.problems.model import Form
from lrsg_mpi.results.error_model import NOISE, ROUNDING_FLOOR
from lrsg_mpi.results.outputs import quantities_of
from lrsg_mpi.results.quantity import Quantity
from lrsg_mpi.results.responses import formula_values
from lrsg_mpi.stochastic.chaos import Variable

_UNCANCELLED = 0.1  # the share of the local errors' gross sum that is counted even where they cancel
_NO_SPREAD = 1e-6  # of a quantity's variation over the domain
_FLOOR = 1e-2  # the share of the variation that then takes the place of the standard deviation
_CANCELLATION = 1e-2  # a formula whose terms cancel, as in a balance, counts this share of their scales


@dataclass(frozen=True)
class _Causes:
    """Of the errors of one quantity's mean and standard deviation."""

    cells: Array  # on rank 0
    gross: Array  # the two sums over all cells
    variation: float  # of such a quantity over the domain
    unseen: float  # by both meshes


def quantity_survey(comparison: Comparison, energy: float, noise: Mapping[str, float]) -> Survey:
    """`energy` is the solution's norm, and `noise` each quantity's error from other causes. Collective."""
    group, parts = comparison.group, comparison.fine.bench.parts
    coarse, fine = _quantities(comparison.coarse), _quantities(comparison.fine)
    causes = _causes(comparison, fine, energy)
    readings: dict[str, Reading] = {}
    indicators = {name: own.cells for name, own in causes.items()}
    for name, output in parts.outputs.items():
        values, finer = (np.array([level[name].mean(), level[name].std()]) for level in (coarse, fine))
        if not np.isfinite([values, finer]).all():  # the summary warns of such an expression
            continue
        size = abs(finer[0])
        if isinstance(output, FormulaOutput):
            slopes = _slopes(output, readings, parts.variables)
            gross = np.full(2, sum(slope * readings[other].gross for other, slope in slopes.items()))
            unseen = sum(slope * causes[other].unseen for other, slope in slopes.items() if other in causes)
            doubts = np.abs(finer - values) + unseen
            variation = sum(slope * readings[other].variation for other, slope in slopes.items())
            least = sum(slope * _least_scale(readings[other]) for other, slope in slopes.items())
            scale = max(finer[1], least, ROUNDING_FLOOR * size)
            indicators[name] = sum(
                (slope * indicators[other] for other, slope in slopes.items()), np.zeros(1)
            )
        else:
            gross, variation = causes[name].gross, causes[name].variation
            doubts = np.maximum(np.abs(finer - values), _UNCANCELLED * gross) + causes[name].unseen
            scale = spread_scale(max(finer[1], values[1] / 2), variation, size)
        unsure = max(noise.get(name, 0.0), _NO_SPREAD * scale, NOISE * size)
        numbers = [
            values,
            finer - values,
            doubts,
            max(*gross, *doubts),
            unsure,
            max(scale, 1e-150),
            variation,
        ]
        readings[name] = Reading(*group.from_root(lambda n=numbers: [np.asarray(x).tolist() for x in n]))  # type: ignore[misc]
    return Survey(readings, indicators if group.is_root else {})


def spread_scale(std: float, variation: float, size: float) -> float:
    """What the mesh's errors are relative to: the standard deviation, or a floor where there is none."""
    has_spread = std > max(_NO_SPREAD * variation, NOISE * size)
    return max(std if has_spread else max(_FLOOR * variation, ROUNDING_FLOOR * size), 1e-150)


def _least_scale(operand: Reading) -> float:
    """An operand's part in a formula's floor. One that has a floor itself passes it on."""
    return (
        operand.scale if operand.values[1] < _CANCELLATION * operand.scale else _CANCELLATION * operand.scale
    )


def _quantities(level: Level) -> dict[str, Quantity]:
    return quantities_of(level.bench.parts.outputs, level.whole, level.bench.chaos, level.bench.group)


def _slopes(
    formula: FormulaOutput, operands: Mapping[str, Reading], variables: tuple[Variable, ...]
) -> dict[str, float]:
    """By how much the formula moves with each quantity before it."""
    means = {variable.name: np.array([variable.distribution.expectation]) for variable in variables}
    means |= {name: np.array(reading.values[:1]) for name, reading in operands.items()}
    middle, slopes = formula_values(formula.text, means, 1), {}
    for name, reading in operands.items():
        moved = formula_values(formula.text, means | {name: means[name] + reading.scale}, 1)
        slopes[name] = float(np.nan_to_num(np.abs(moved - middle), posinf=0)[0]) / reading.scale
    return slopes


def _causes(comparison: Comparison, quantities: Mapping[str, Quantity], energy: float) -> dict[str, _Causes]:
    """For the quantities that are no formulas."""
    group, bench, carried = comparison.group, comparison.fine.bench, comparison.carried
    parts, laws = bench.parts, [variable.distribution for variable in bench.parts.variables]
    peaks: dict[str, Peak] = {}
    weights: dict[str, Array] = {}
    for name, output in parts.outputs.items():
        if isinstance(output, LinearOutput):
            weights[name] = output.weights.columns @ [f.expectation(laws) for f in output.weights.factors]
        elif isinstance(output, ExtremeOutput):
            peaks[name] = peak_of(comparison, name)
            weights[name] = peaks[name].chances
    if not weights:
        return {}
    adjoints = adjoint_solutions(bench, np.column_stack([*weights.values()])[: parts.rows])
    mean = carried.y @ carried.z[0]
    extent = sum(group.max(side.max(initial=-np.inf)) for side in (mean, -mean))
    outflows = {term.output for term in comparison.fine.setting.terms if term.form == Form.OUTFLOW}
    found = {}
    for (name, own), adjoint in zip(weights.items(), adjoints.T, strict=True):
        cells = _cell_errors(comparison, quantities[name], adjoint, peaks.get(name))
        variation = extent * group.total(np.abs(own).sum())
        if name in outflows:  # all that flows through the domain
            variation = max(energy**2 / (extent or np.inf), abs(quantities[name].mean()))
        unseen = peaks[name].unseen if name in peaks else 0.0
        found[name] = _Causes(cells.sum(axis=1), group.sum(cells.sum(axis=0)), variation, unseen)
    return found


def _cell_errors(comparison: Comparison, quantity: Quantity, adjoint: Array, peak: Peak | None) -> Array:
    """(coarse cells, 2) on rank 0: what each adds to the errors of the mean and the standard deviation."""
    group, bench, carried = comparison.group, comparison.fine.bench, comparison.carried
    parts, directions = bench.parts, carried.z.T @ _directions(quantity)
    residual = residual_tensor(bench.operator, LowRank(carried.y[: parts.rows], carried.z))
    residuals = on_root(
        group, parts.row_nodes, residual.times(carried.z @ directions)[: parts.rows], parts.n_x
    )
    adjoint = on_root(group, parts.row_nodes, adjoint, parts.n_x)
    own = {term.form: term for term in comparison.fine.setting.terms if term.output == quantity.name}
    local: Array = np.zeros((len(parts.nodes), 2))  # errors that no residual shows
    if peak is not None:
        local += peak.gaps[:, None]
    elif Form.POINT_LOAD in own:
        local = comparison.difference @ directions
    local, cells = on_root(group, parts.nodes, local, parts.n_x), np.zeros((0, 2))
    with group.together():
        if group.is_root:
            if Form.OUTFLOW in own:
                adjoint += _lifting(comparison, adjoint, own[Form.OUTFLOW].patches[0])
            if Form.POINT_LOAD in own:  # a layer may lie between the point and the nodes around it
                patch = own[Form.POINT_LOAD].patches[0]
                around = patch.nodes[np.abs(patch.shape_values) > 1e-9]
                local = np.abs(_surplus(comparison, local)) * np.bincount(around, None, parts.n_x)[:, None]
            cells = _weighted_residuals(comparison, adjoint, residuals, local)
    return cells


def _directions(quantity: Quantity) -> Array:
    """The expansions along which a change moves the mean, and the standard deviation: (n_xi, 2)."""
    directions = np.zeros((len(quantity.coefficients), 2))
    directions[0, 0] = 1
    directions[1:, 1] = quantity.coefficients[1:] / (np.linalg.norm(quantity.coefficients[1:]) or 1.0)
    return np.nan_to_num(directions)


def _surplus(comparison: Comparison, values: Array) -> Array:
    """What the coarse mesh lacks of a function at all fine nodes."""
    assert comparison.transfer is not None
    interpolation = comparison.transfer.interpolation
    return values - interpolation @ values[: interpolation.shape[1]]


def _lifting(comparison: Comparison, adjoint: Array, shares: Patch) -> Array:
    """An outflow's adjoint at the fixed nodes: it goes on smoothly to the wall's shares."""
    lifting = np.zeros(len(adjoint))
    lifting[shares.nodes] = shares.weights
    if comparison.fine.problem.model.is_lognormal:  # there it is of the size of the field's exponential
        step = _surplus(comparison, lifting)
        lifting *= -(step @ _surplus(comparison, adjoint)) / (step @ step or 1.0)
    return lifting


def _weighted_residuals(comparison: Comparison, adjoint: Array, residuals: Array, others: Array) -> Array:
    """(coarse cells, 2), from values at all fine nodes. `others` are errors that no residual shows."""
    assert comparison.transfer is not None
    interpolation = comparison.transfer.interpolation
    shares = np.abs(residuals * _surplus(comparison, adjoint)[:, None]) + others
    # Quadrature, boundary data and streamline diffusion leave a residual for the coarse test functions too.
    coarse = interpolation.shape[1]
    is_free = residuals[:coarse].any(axis=1)
    shares[:coarse] += np.abs((interpolation.T @ residuals) * (adjoint[:coarse] * is_free)[:, None])
    return np.column_stack([comparison.by_coarse_cell(column) for column in shares.T])
