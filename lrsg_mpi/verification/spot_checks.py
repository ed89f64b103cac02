"""The surrogate against deterministic solves, and whether its basis or its solver causes the error.

At one xi, the surrogate's residual `f(xi) - K(xi) u(xi)` is the Galerkin residual `R psi(xi)`, which the
solver left, plus terms beyond the basis, which no iteration touches. Solving with `K(xi)` for the first part
splits the error likewise.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lrsg_mpi.adaptivity.gauges import Floors, linear_outputs
from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.problems.discretisation import Discretisation, FormulaOutput
from lrsg_mpi.results import statistics
from lrsg_mpi.results.error_model import error_scale
from lrsg_mpi.results.parameters import draw, germs
from lrsg_mpi.results.quantity import Quantity, values_at
from lrsg_mpi.results.responses import formula_values
from lrsg_mpi.results.surrogate import Surrogate
from lrsg_mpi.stochastic.chaos import Chaos
from lrsg_mpi.verification.exact_solves import ExactSolver
from lrsg_mpi.verification.realisations import Realisations, column_maxima

_CANCELLATION = 1e-2  # a formula whose terms cancel, as in a balance, counts this share of their spreads


@dataclass(frozen=True)
class SpotCheck:
    """The surrogate's errors at one row of parameters, relative to the standard deviation.

    They are NaN if the deterministic problem could not be solved there.
    """

    parameters: tuple[float, ...]
    error: float  # the largest of `field` and `quantities`
    from_degree: float  # the largest part that the chaos basis causes
    from_tol: float  # the largest part that the iteration and the rank cause
    field: float  # the largest nodal error, over the largest standard deviation
    quantities: dict[str, float]
    resolution: float  # errors under this are the deterministic solve's own
    from_form: float = (
        0.0  # the largest part that dividing by a lognormal field causes; it falls with the mesh
    )


def _formula_scale(
    output: FormulaOutput, std: float, means: dict[str, Array], scales: dict[str, float]
) -> float:
    middle = formula_values(output.text, means, 1)
    moved = [formula_values(output.text, means | {name: means[name] + scales[name]}, 1) for name in scales]
    terms = float(np.nansum(np.abs(np.subtract(moved, middle))))
    return max(float(error_scale(std, 0.0, float(np.nansum(np.abs(middle))))), _CANCELLATION * terms)


def _scales(
    problem: Discretisation, operator: KroneckerOperator, factors: LowRank, quantities: Mapping[str, Quantity]
) -> Array:
    """What the field's errors are relative to, then each quantity's: the measure of the accuracy."""
    group, (mean, variance) = operator.group, statistics.moments(factors.y, factors.z)
    linear, std = linear_outputs(problem, mean, group), np.sqrt(variance)
    stds = np.array([group.max(std.max(initial=0)), *(quantities[name].std() for name in linear)])
    field, *others = Floors.of(problem, operator, linear, mean, std).lenient().scales(stds).tolist()
    known = dict(zip(linear, others, strict=True))
    scales: dict[str, float] = {}
    means = {variable.name: np.array([variable.distribution.expectation]) for variable in problem.variables}
    for name, output in problem.outputs.items():
        if isinstance(output, FormulaOutput):
            known[name] = _formula_scale(output, quantities[name].std(), means, scales)
        scales[name] = known[name]
        means[name] = np.array([quantities[name].mean()])
    return np.array([field, *scales.values()])


def _galerkin_residuals(
    operator: KroneckerOperator, factors: LowRank, surrogate: Surrogate, rows: Array
) -> Array:
    system = operator.system
    residuals = system.rhs_y @ surrogate.project(system.rhs_z, rows).T
    polynomials = surrogate.polynomials(rows)
    couplings = [-factors.z.T @ (matrix.T @ polynomials) for matrix in system.stochastic]
    operator.add_coupled(residuals, factors.y[: operator.rows], np.array(couplings))
    return residuals


def spot_checks(
    problem: Discretisation,
    chaos: Chaos,
    operator: KroneckerOperator,
    factors: LowRank,
    quantities: Mapping[str, Quantity],
    count: int,
    seed: int,
) -> Iterator[SpotCheck]:
    """At the first `count` parameter rows of `seed`. `factors` has a row for each local node. Collective."""
    group, surrogate = operator.group, Surrogate(chaos)
    (all_rows,) = group.decide(lambda: [np.concatenate(list(draw(chaos, count, seed)))])
    scales = _scales(problem, operator, factors, quantities)[:, None]
    solver = ExactSolver(problem, operator.backend)
    true_solver = ExactSolver.for_true(problem, operator.backend) if problem.realise else None

    def errors_at(rows: Array) -> Array:
        """The whole error, three parts of it and the noise: (5, field and quantities, rows)."""
        xi, variables = (
            germs(chaos.variables, rows),
            {v.name: rows[:, i] for i, v in enumerate(chaos.variables)},
        )
        cases = Realisations.of(problem, xi)
        free, noise = solver.solve(cases)
        residuals = _galerkin_residuals(operator, factors, surrogate, rows)
        from_tol = solver.solve(replace(cases, loads=residuals), like=free).u
        solved = [(cases, u) for u in (free - from_tol, free + noise, free)]
        if true_solver:
            true_cases = Realisations.true(problem, xi)
            solved.append((true_cases, true_solver.solve(true_cases).u))
        fields = [factors.y @ surrogate.project(factors.z, rows).T]
        fields += [np.vstack([u, own.dirichlet]) for own, u in solved]
        values: list[Any] = [[values_at(quantities[name], rows) for name in problem.outputs]]
        values += [own.values(u, xi, variables, group, {}) for own, u in solved]
        pairs = [(0, -1), (0, 1), (1, 3), (3, -1), (2, 3)]
        nodal = [column_maxima(np.abs(fields[a] - fields[b]), group)[None] for a, b in pairs]
        scalar = [np.abs(np.reshape(values[a], (-1, len(rows))) - values[b]) for a, b in pairs]
        return np.concatenate([nodal, scalar], axis=1) / scales

    for _, rows in solver.batches(all_rows):
        for row, errors in zip(rows, np.moveaxis(group.broadcast(errors_at(rows)), 2, 0), strict=True):
            error, from_degree, from_tol, from_form, resolution = np.fmax.reduce(errors, axis=1).tolist()
            field, *others = errors[0].tolist()
            by_name = dict(zip(problem.outputs, others, strict=True))
            yield SpotCheck(
                tuple(row.tolist()), error, from_degree, from_tol, field, by_name, resolution, from_form
            )
