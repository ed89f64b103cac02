"""The error from the modes that a random field leaves out, by second-order perturbation.

A few probe variables stand for all those modes. They add to the variance, and they shift the mean, which
for a rough field is the larger error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from lrsg_mpi.adaptivity.mean_solves import MeanSolver
from lrsg_mpi.adaptivity.measure import MEAN, SQUARE, STD, Deviation, Statistics, std_change
from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.linalg.sparse import SparseRows
from lrsg_mpi.linalg.tensor import Tensor, residual_tensor
from lrsg_mpi.problems.discretisation import Discretisation, LinearOutput
from lrsg_mpi.results.outputs import linear_coefficients


@dataclass(frozen=True)
class LeftOut:
    """Shifts of the mean, and added variances: a row for each local node, then for each linear output."""

    nodal: Array
    outputs: Array
    gain: float  # about the share by which the modes left out enlarge the spread that the others cause

    def deviation(self, statistics: Statistics, correction: Deviation) -> Deviation:
        """`correction` takes the statistics to those of a better solution with the same modes."""
        found = statistics.none()
        for errors, effects, std in (
            (found.nodal, self.nodal, statistics.std + correction.nodal[:, STD]),
            (found.outputs, self.outputs, statistics.output_stds + correction.outputs[:, STD]),
        ):
            errors[:, MEAN] = np.abs(effects[:, 0])
            errors[:, STD] = std_change(std, effects[:, 1]) + self.gain * std
            errors[:, SQUARE] = np.square(effects[:, 0]) + effects[:, 1] + self.gain * np.square(std)
        return found


def perturb(
    probes: Discretisation, base: KroneckerOperator, solver: MeanSolver, statistics: Statistics
) -> Callable[[], LeftOut]:
    """`probes` is from `Problem.left_out`. Ask for the result after the solver's next solve. Collective."""
    chaos, group, rows = probes.chaos(1), base.group, probes.rows
    assert chaos is not None
    operator = base.in_basis(probes.system(chaos))
    centre, unit = np.zeros(len(probes.variables)), np.eye(chaos.size)
    weights = np.array([factor(centre[None])[0] for factor in probes.factors])
    diagonals = probes.values.at(operator.pattern.diagonal_entries())
    shares = np.square(diagonals[:, 1:]).sum(axis=1) / np.maximum(np.square(diagonals[:, 0]), 1e-300)
    gain = group.total(shares.sum()) / operator.all_rows
    entries = None if solver.is_mean(diagonals @ weights) else probes.values.combination(weights)
    del diagonals, shares

    def residual_at_centre(u: Array) -> Array:
        image, matrix = np.empty((rows, 1)), SparseRows(operator.pattern, probes.values.combination(weights))
        matrix.multiply(operator.with_ghosts(u), image)
        return probes.loads.at(centre)[:, None] - image

    u = statistics.mean[:rows, None].copy()
    if group.any(statistics.std[rows:].any()):  # the mean of random data need not be its value at the centre
        u += solver.solve(residual_at_centre(u), entries)
    residual = residual_tensor(operator, LowRank(u, unit[:, :1])).times(unit)
    slopes, imbalance = solver.solve(residual[:, 1:], entries), residual[:, :1] - residual_at_centre(u)
    del residual
    imbalance -= Tensor(operator, images=[LowRank(slopes, unit[:, 1:])]).times(unit[:, :1])
    shift = solver.solve_later(imbalance[:, 0], entries)

    nodal = np.zeros((len(statistics.mean), 2))
    nodal[:rows, 1] = np.square(slopes).sum(axis=1)
    whole, readings = np.append(u, probes.dirichlet.at(centre)), []
    for name, stand_in in statistics.outputs.items():
        output = found if isinstance(found := probes.outputs.get(name), LinearOutput) else stand_in
        columns = output.weights.columns
        readings.append((output, group.sum(columns.T @ whole), group.sum(columns[:rows].T @ slopes)))

    @cache
    def finished() -> LeftOut:
        nodal[:rows, 0], outputs = shift(), []
        for output, values, of_slopes in readings:
            shifted = values + group.sum(output.weights.columns[:rows].T @ shift())
            coefficients = linear_coefficients(output, np.column_stack([shifted, of_slopes]), unit, chaos)
            plain = (values + output.constants) @ [f(centre[None])[0] for f in output.weights.factors]
            outputs.append([coefficients[0] - plain, np.square(coefficients[1:]).sum()])
        return LeftOut(nodal, group.broadcast(np.reshape(outputs, (-1, 2))), gain)

    return finished
