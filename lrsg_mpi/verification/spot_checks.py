"""The surrogate against deterministic solves, and which of degree and tolerance causes its error.

At one xi, the surrogate's residual `f(xi) - K(xi) u(xi)` is the Galerkin residual `R psi(xi)`, which the
tolerance bounds, plus terms of degree p + 1, which no tolerance touches. Solving with `K(xi)` for the first
part splits the error likewise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.results.parameters import draw
from lrsg_mpi.results.surrogate import Surrogate
from lrsg_mpi.solvers.deterministic import solve_deterministic
from lrsg_mpi.stochastic.chaos import Chaos

_RESOLUTION = 1e-9  # of the deterministic solves
_BATCH = 8  # samples that share one pass over Y


@dataclass(frozen=True)
class SpotCheck:
    """Errors are Euclidean norms over the nodes, relative to that of the deterministic solution.

    They are NaN if the deterministic problem could not be solved at these parameters.
    """

    parameters: tuple[float, ...]
    error: float
    from_degree: float
    from_tol: float


def spot_checks(
    problem: Discretisation,
    chaos: Chaos,
    operator: KroneckerOperator,
    factors: LowRank,
    count: int,
    seed: int,
) -> tuple[SpotCheck, ...]:
    """At the first `count` parameter rows of `seed`. `factors` has the system's rows. Collective."""
    system, group = operator.system, operator.group
    rows = group.broadcast(np.concatenate(list(draw(chaos, count, seed))) if group.is_root else None)
    surrogate = Surrogate(chaos)
    laws = [variable.distribution for variable in chaos.variables]

    def norm(*parts: Array) -> float:
        return math.sqrt(group.total(sum(float(part @ part) for part in parts)))

    def check(row: Array, rhs: Array, residual: Array, approximation: Array) -> SpotCheck:
        xi = np.array([[law.germ(value) for value, law in zip(row, laws, strict=True)]])
        weights = np.concatenate([factor(xi) for factor in problem.factors])
        exact = solve_deterministic(system, operator.backend, weights, rhs)
        from_tol = solve_deterministic(system, operator.backend, weights, residual)
        error, size = exact - approximation, norm(exact, problem.dirichlet.at(xi[0])) or 1.0
        return SpotCheck(tuple(row.tolist()), *(norm(e) / size for e in (error, error - from_tol, from_tol)))

    checks: list[SpotCheck] = []
    for batch in np.array_split(rows, math.ceil(count / _BATCH)):
        loads = system.rhs_y @ surrogate.project(system.rhs_z, batch).T
        residuals = loads.copy()
        couplings = [-surrogate.project(matrix @ factors.z, batch).T for matrix in system.stochastic]
        operator.add_coupled(residuals, factors.y, np.array(couplings))
        approximations = surrogate.project(factors.z, batch) @ factors.y.T
        checks += map(check, batch, loads.T.copy(), residuals.T.copy(), approximations)
    return tuple(checks)


def advise(checks: Sequence[SpotCheck], chaos: Chaos | None, tol: float) -> tuple[str | None, str]:
    """Which setting limits the accuracy, if any does, and a sentence that says so."""
    if chaos is None:
        return (
            None,
            "A system with its own G matrices has no variables to sample. Only its residual was checked.",
        )
    if not checks:
        return None, "No deterministic solve was made, so the degree is unchecked."
    solved = [check for check in checks if math.isfinite(check.error + check.from_tol)]
    if len(solved) < len(checks):
        return None, (
            f"The deterministic problem could not be solved at {len(checks) - len(solved)} of {len(checks)} "
            "samples, most likely because the coefficient is negative there. No degree or tolerance mends "
            "that: narrow the variables' distributions."
        )
    from_degree, from_tol = max(c.from_degree for c in checks), max(c.from_tol for c in checks)
    if max(from_degree, from_tol) < _RESOLUTION:
        return None, "The surrogate is as accurate as the deterministic solves. Change nothing."
    if from_degree >= from_tol:
        also = (
            " and lower the tolerance with it"
            if from_degree < 5 * from_tol
            else "; a lower tolerance will not help"
        )
        return "degree", f"The degree limits the accuracy. For more, raise it to {chaos.degree + 1}{also}."
    also = (
        " and raise the degree with it" if from_tol < 5 * from_degree else "; a higher degree will not help"
    )
    return "tol", f"The tolerance limits the accuracy. For more, lower it to {tol / 10:g}{also}."
