"""A cheap estimate, for a mild problem whose errors are far below the aim and need only be reported.

The mean then stands in well for the whole operator, so `K^-1 R` is the error itself.
"""

import math

import numpy as np

from lrsg_mpi.adaptivity.assessment import Assessment, first_margin
from lrsg_mpi.adaptivity.couplings import Couplings
from lrsg_mpi.adaptivity.mean_solves import MeanSolver
from lrsg_mpi.adaptivity.measure import MEAN, SQUARE, STD, Statistics, std_change
from lrsg_mpi.adaptivity.probes import residual_along, span_of
from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.bases import random_complement
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.problems.discretisation import Discretisation, LinearOutput
from lrsg_mpi.solvers.definiteness import diagonal_risks
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.stochastic.factors import ONE

_MILD = 0.7  # the most by which the random terms may change a diagonal entry
_HIGHEST_DEGREE = 10
_PROBES = 3  # of each kind
_SECOND_ORDER = 2.0  # a statistic's error over `rms**2 / std`: Galerkin's method also bends what it keeps


def is_mild(problem: Discretisation, operator: KroneckerOperator, chaos: Chaos | None) -> bool:
    """Outputs with random factors have errors of their own, which a glance does not see. Collective."""
    factors = [f for o in problem.outputs.values() if isinstance(o, LinearOutput) for f in o.weights.factors]
    if chaos is None or chaos.degree > _HIGHEST_DEGREE or not chaos.variables:
        return False
    if any(factor != ONE for factor in (*factors, *problem.dirichlet.factors)):
        return False
    stochastic = operator.system.stochastic if chaos.degree else problem.system(problem.chaos(1)).stochastic
    return not operator.group.any((diagonal_risks(operator, stochastic)[0] > _MILD).any())


def glance(
    problem: Discretisation,
    operator: KroneckerOperator,
    solver: MeanSolver,
    chaos: Chaos,
    statistics: Statistics,
) -> Assessment:
    """Collective. The result has no outlook, so it cannot lead on to a better solution."""
    group, solution, rows = operator.group, statistics.solution, problem.rows
    lengths = statistics.column_lengths()

    def plan() -> list[Array]:
        margin, generator = first_margin(problem, chaos, solution.z, lengths)[1], np.random.default_rng(0)
        couplings, size = Couplings.between(problem, margin.chaos, chaos), chaos.size
        omega = np.zeros((couplings.size, 2 + 4 * _PROBES))
        omega[0, [0, -1]] = 1
        within, outside, beyond, whole = (omega[:, 1 + part * _PROBES :][:, :_PROBES] for part in range(4))
        # Errors move the spread as far as they lie along the fluctuation.
        fluctuation = solution.z[1:] * lengths
        signs = generator.choice([-1.0, 1.0], (solution.rank, _PROBES))
        within[1:size] = fluctuation @ signs / (np.linalg.norm(fluctuation) or 1.0)
        span = span_of(solution.z, solution.z[:, :0])
        others = random_complement(span, _PROBES, 0)
        outside[:size, : others.shape[1]] = others * math.sqrt(
            (size - span.shape[1]) / max(others.shape[1], 1)
        )
        beyond[size:] = generator.choice([-1.0, 1.0], beyond[size:].shape) / math.sqrt(
            _PROBES * margin.coverage
        )
        shapes = beyond * np.append(np.zeros(size), margin.expected)[:, None]
        whole[1:size] = generator.choice([-1.0, 1.0], (size - 1, _PROBES)) / math.sqrt(_PROBES)
        products, loads = couplings.sandwiched(solution.z, omega), couplings.loads.T @ omega
        # With the mean's term alone, the last columns give the fluctuation, and its shift of the mean.
        products[1:, :, -1 - _PROBES :] = loads[:, -1 - _PROBES : -1] = 0
        return [
            products,
            loads,
            margin.chaos.indices,
            shapes / (np.linalg.norm(shapes) or 1.0),
        ]

    couplings, loads, indices, shapes = group.decide(plan)
    residuals = residual_along(operator, solution.y, couplings, loads)
    nodal = solver.solve(residuals)
    energies = group.sum(np.einsum("ij,ij->j", residuals, nodal))
    energies = np.abs(energies[1:-1]).reshape(4, _PROBES).sum(axis=1)
    outputs = group.sum(statistics.mean_weights().T @ nodal)
    iteration, rank, beyond = (statistics.none() for _ in range(3))
    scales = statistics.scales(iteration)
    for errors, scale, std, own in (
        (
            nodal,
            scales[0],
            statistics.std[:rows],
            [cause.nodal[:rows] for cause in (iteration, rank, beyond)],
        ),
        (outputs, scales[1:], statistics.output_stds, [cause.outputs for cause in (iteration, rank, beyond)]),
    ):
        squares = np.square(errors[:, 1 : 1 + 3 * _PROBES]).reshape(len(errors), 3, _PROBES).sum(axis=2)
        own[0][:, MEAN], own[0][:, STD] = np.abs(errors[:, 0]), np.sqrt(squares[:, 0] / _PROBES)
        own[0][:, SQUARE] = np.square(own[0][:, :SQUARE]).sum(axis=1)
        for cause in (1, 2):
            own[cause][:, SQUARE] = squares[:, cause]
            own[cause][:, MEAN] = own[cause][:, STD] = _SECOND_ORDER * squares[:, cause] / scale
            # Where the spread is small, what is missing may be all of it.
            own[cause][:, STD] = np.maximum(own[cause][:, STD], std_change(std, squares[:, cause]))
            own[cause][:, MEAN] += np.abs(errors[:, -1]) * energies[cause] / (energies[3] or 1.0)
    rounding = statistics.shifted(solver.rounding * statistics.mean[:rows])
    return Assessment(
        solution=solution,
        statistics=statistics,
        iteration=iteration + rounding,
        rank=rank,
        chaos=beyond,
        correction=statistics.none(),
        scales=scales,
        rounding=statistics.relative(rounding, scales).max(),
        shapes=(Chaos(chaos.variables, indices), shapes),
    )
