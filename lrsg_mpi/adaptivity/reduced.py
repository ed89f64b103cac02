"""The problem projected on a few spatial vectors, where a far larger basis costs little. Only on rank 0."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrsg_mpi.adaptivity.couplings import Couplings
from lrsg_mpi.adaptivity.gauges import Gauges, Reading
from lrsg_mpi.adaptivity.subspace import Subspace
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.bases import triangular_factor
from lrsg_mpi.linalg.blocks import Workspace
from lrsg_mpi.linalg.krylov import Krylov
from lrsg_mpi.problems.discretisation import Discretisation
from lrsg_mpi.progress import pulse
from lrsg_mpi.stochastic.chaos import Chaos

_MOST_STEPS = 400
_RESTART = 40
_ROUGHEST, _FEW = 1e-2, 300  # the reduction on a set of more polynomials, where steps are dear
_SOLVED = 0.03  # a correction that leaves more of its residual has failed
_REDUCTION = 1e-3  # of each correction's residual, and more with contrast, which the residual underrates


class Unsolvable(Exception):
    """The projected problem is singular, or nearly so, on this index set."""


@dataclass(frozen=True)
class State:
    """The solution `y z^T + v c^T`, where z lacks the polynomials that were added."""

    chaos: Chaos | None
    c: Array


class ReducedProblem:
    def __init__(
        self,
        problem: Discretisation,
        z: Array,
        subspace: Subspace,
        gauges: Gauges,
        weights: Array,
        contrast: float,
    ) -> None:
        """`weights` are those of the terms in the mean."""
        self.problem, self.gauges, self._z = problem, gauges, z
        self._projected, self._loads, self._rotation = subspace.projected, subspace.loads, subspace.rotation
        self._weights = weights
        self._square = self._projected @ self._rotation
        self.mean = np.tensordot(weights, self._square, 1)
        balance = 1 / np.sqrt(np.maximum(np.abs(self.mean).max(axis=1, initial=0), 1e-300))
        self._inverse = (
            balance[:, None] * np.linalg.pinv(balance[:, None] * self.mean * balance, 1e-15) * balance
        )
        self._reduction = max(_REDUCTION / math.sqrt(contrast), 1e-10)

    def start(self, chaos: Chaos | None) -> State:
        return State(chaos, np.zeros((len(self._z), len(self.mean))))

    def spatial_coefficients(self, state: State) -> Array:
        """Of `[y, new]`."""
        x = state.c @ self._rotation.T
        x[: len(self._z), : self._z.shape[1]] += self._z
        return x

    def coefficients(self, state: State) -> Array:
        """Of `[y, new, Dirichlet columns]`, as the gauges read them."""
        return np.hstack([self.spatial_coefficients(state), self.problem.boundary_values(state.chaos).z])

    def residual(self, state: State, couplings: Couplings) -> Array:
        """Against v, with a row for each test polynomial of `couplings`."""
        return couplings.loads @ self._loads.T - couplings.apply(
            self.spatial_coefficients(state), self._projected
        )

    def first_order(self, residual: Array) -> Array:
        """The correction that the mean alone gives."""
        return residual @ self._inverse.T

    def correction(self, residual: Array, couplings: Couplings, slack: float = 1.0) -> Array:
        """The correction that removes `residual`. Raises NotDefinite or Unsolvable."""

        def apply(c: Array, out: Array) -> None:
            out[:] = couplings.apply(c, self._square)

        def precondition(b: Array, c: Array) -> None:
            np.matmul(b, self._inverse.T, out=c)

        size, c = float(np.linalg.norm(residual)), np.zeros(residual.shape)
        if not size:
            return c
        work, steps = Workspace(len(c), np.float64), itertools.count(1)

        def give_up_if_hopeless(norm: float) -> None:
            step = next(steps)
            pulse(min(math.log(max(min(norm, 1.0), 1e-300), self._reduction), 1.0))
            if (
                not self.problem.symmetric
                and step > _RESTART
                and norm > _SOLVED ** (0.5 * step / _MOST_STEPS)
            ):
                raise Unsolvable

        solver = Krylov(apply, precondition, self.problem.symmetric, Group(), len(c), work, _RESTART)
        unit = np.divide(residual, size, order="C")
        if not solver.improve(c, unit, slack * self._reduction, _MOST_STEPS, give_up_if_hopeless) < _SOLVED:
            raise Unsolvable
        return c * size

    def solved_on(self, chaos: Chaos, state: State, missing: float) -> State:
        """The solution on a set that starts with the state's. The more that one is `missing`, the rougher."""
        slack = (
            min(max(0.1 * math.sqrt(missing), _REDUCTION), _ROUGHEST) / _REDUCTION
            if chaos.size > _FEW
            else 1.0
        )
        couplings = Couplings.between(self.problem, chaos, chaos)
        padded = State(chaos, np.pad(state.c, ((0, chaos.size - len(state.c)), (0, 0))))
        return State(chaos, padded.c + self.correction(self.residual(padded, couplings), couplings, slack))

    @cached_property
    def energy_root(self) -> Array:
        """Takes coefficients of `[y, new]` to a vector whose norm is their energy in the mean problem."""
        return self._residual_root @ np.tensordot(self._weights, self._projected, 1)

    @cached_property
    def _residual_root(self) -> Array:
        values, vectors = np.linalg.eigh((self._inverse + self._inverse.T) / 2)
        return (vectors * np.sqrt(np.abs(values))).T

    def energies(self, x: Array) -> Array:
        """Of each row of coefficients."""
        return np.square(x[:, : len(self._rotation)] @ self.energy_root.T).sum(axis=1)

    def energy_weight(self, x: Array, reading: Reading, chaos: Chaos) -> float:
        """The relative error in the mean that a unit of missing energy causes.

        The fluctuation shifts the mean in proportion to its energy. A short wave has much, and is small.
        """
        energy, width = self.energies(x[1:]).sum(), len(self._rotation)
        if not energy:
            return 0.0
        constant = Chaos(chaos.variables, chaos.indices[:1])
        loads = self._loads @ constant.coefficients(self.problem.loads.factors)[0]
        unshifted = x.copy()
        unshifted[0, :width] += self._rotation @ self.first_order(loads - self._projected[0] @ x[0, :width])
        return min(reading.error_of(self.gauges.read(unshifted, chaos)), 1.0) / energy

    def strengths(self, x: Array, reading: Reading, energy_weight: float) -> Array:
        """For each variable, about how much of a fluctuation its terms pass on to the next degree."""
        sensors = self.gauges.sensors[:, : len(self._rotation)] @ self._rotation
        fluctuation = x[1:, : len(self._rotation)]
        root = triangular_factor(fluctuation) if len(fluctuation) else fluctuation
        strengths = np.zeros(len(self.problem.variables))
        seen = sensors @ self._inverse / (reading.field_scale * math.sqrt(max(len(sensors) / 4, 1)))
        seen = triangular_factor(np.vstack([seen, math.sqrt(energy_weight) * self._residual_root]))
        laws = [variable.distribution for variable in self.problem.variables]
        for factor, matrix in zip(self.problem.factors[1:], self._projected[1:], strict=True):
            used = [variable for _, product in factor.products for variable, _ in product]
            if len(set(used)) < len(laws) or len(laws) == 1:
                spread = math.sqrt(abs((factor * factor).expectation(laws)))
                strengths[used] = np.maximum(strengths[used], spread * np.linalg.norm(seen @ matrix @ root.T))
        # A variable may act through a load or an output alone.
        return np.maximum(strengths, 1e-3 * strengths.max(initial=0) or 1.0)
