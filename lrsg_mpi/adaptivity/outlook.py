"""What the reduced problem says of a solution's errors, and which solution should follow. Only on rank 0."""

import math
from dataclasses import astuple

import numpy as np

from lrsg_mpi.adaptivity.couplings import Couplings
from lrsg_mpi.adaptivity.margin import Margin
from lrsg_mpi.adaptivity.measure import Change
from lrsg_mpi.adaptivity.probes import Probes
from lrsg_mpi.adaptivity.reduced import ReducedProblem, State, Unsolvable
from lrsg_mpi.adaptivity.reference import Reference
from lrsg_mpi.adaptivity.subspace import Subspace
from lrsg_mpi.arrays import Array
from lrsg_mpi.stochastic.chaos import Chaos

_LARGEST_BOOST = 30.0
_SHAPES = 6
_FREE_RANK = 16  # columns that cost the V-cycle no more than one does
_NOISE = 1e-26  # in squares, relative to the spread


class Outlook:
    """Three corrections, each on top of the last: within z's span, in the whole basis, and beyond it."""

    def __init__(
        self,
        reduced: ReducedProblem,
        chaos: Chaos | None,
        z: Array,
        span: Array,
        growth: tuple[Array, Margin] | None,
    ) -> None:
        """`growth` has the shifts and the margin, unless there is no larger basis."""
        self._reduced, self._z = reduced, z
        self.start = reduced.start(chaos)
        couplings = Couplings.between(reduced.problem, chaos, chaos)
        residual = reduced.residual(self.start, couplings)
        within = span @ (span.T @ residual)
        self._outside: Array = residual - within
        self.is_singular = False
        self.iterated = State(chaos, self._correction(within, couplings))
        rest = self._correction(self._outside, couplings) if span.shape[1] < len(z) else 0.0
        self.galerkin = State(chaos, self.iterated.c + rest)
        self.reference = None if growth is None else Reference(reduced, self.galerkin, *growth)
        if self.reference is not None:
            self.reference.settle()

    def _correction(self, residual: Array, couplings: Couplings) -> Array:
        try:
            return self._reduced.correction(residual, couplings)
        except Unsolvable:
            self.is_singular = True
            return self._reduced.first_order(residual)

    @property
    def limit(self) -> str:
        return "diverges" if self.is_singular else self.reference.limit if self.reference else ""

    @property
    def rate(self) -> float:
        return self.reference.rate if self.reference else math.inf

    @property
    def exact(self) -> State:
        return self.galerkin if self.reference is None else self.reference.stages[self.reference.best].state

    def _outputs(self, state: State) -> Array:
        return self._reduced.gauges.coefficients(self._reduced.coefficients(state), state.chaos)

    def changes(self) -> list[Array]:
        """The fields of a `Change` for each of the three corrections."""
        before = self._outputs(self.start)
        arrays: list[Array] = []
        for state in (self.iterated, self.galerkin, self.exact):
            outputs = self._outputs(state)
            outputs[: len(before)] -= before
            arrays += astuple(
                Change.of(self._z, state.c, self._reduced.problem.boundary_values(state.chaos).z, outputs)
            )
        return arrays

    def factors(self, subspace: Subspace, probes: Probes) -> list[float]:
        """By how much the second and the third correction fall short of the errors that they stand for.

        The last number is a relative error to add, where the reference could not get near the solution.
        """

        def boost(first_order: Array, columns: slice) -> float:
            held = float(np.square(first_order).sum())
            return min(1 + subspace.missed_squares(columns) / held, _LARGEST_BOOST) if held else 1.0

        rank = boost(self._reduced.first_order(self._outside), probes.outside)
        if self.reference is None:
            return [rank, 1.0, 0.0]
        reference = self.reference
        chaos = boost(reference.first_margin, probes.beyond) * reference.extrapolation()
        return [rank, chaos, reference.unresolved]

    def shapes(self) -> tuple[Chaos | None, Array]:
        """For `ErrorModel`: the leading patterns of the error, with the mean square 1."""
        reduced, state = self._reduced, self.exact
        x = reduced.coefficients(state)
        x[: len(self._z)] -= reduced.coefficients(self.start)
        scales = reduced.gauges.read(reduced.coefficients(state), state.chaos).scales
        outputs = self._outputs(state)
        outputs[: len(self._z)] -= self._outputs(self.start)
        errors = np.hstack([x @ reduced.gauges.sensors.T, outputs]) / scales
        shapes = errors @ np.linalg.eigh(errors.T @ errors)[1][:, -_SHAPES:]
        size = np.linalg.norm(shapes)
        return state.chaos, shapes / size if size else np.eye(len(x), 1)

    def ordered_directions(self, state: State) -> tuple[Array, Array]:
        """Orthonormal columns in the chaos space, the constant first, and the squares that each one holds."""
        reduced = self._reduced
        x = reduced.spatial_coefficients(state)
        gauges, width = reduced.gauges, x.shape[1]
        reading = gauges.read(reduced.coefficients(state), state.chaos)
        parts = [gauges.sensors[:, :width] / (reading.field_scale * np.sqrt(max(len(gauges.sensors) / 4, 1)))]
        parts += [
            p[:, :width] / scale for p, scale in zip(gauges.projections, reading.output_scales, strict=True)
        ]
        # What is dropped shifts the mean of the next solve, in proportion to its energy.
        energy = x[1:] @ reduced.energy_root.T
        weighted = np.hstack([x[1:] @ np.vstack(parts).T, energy / (np.linalg.norm(energy) or 1.0)])
        if len(x) == 1:
            return np.ones((1, 1)), np.full(1, np.inf)
        vectors, values, _ = np.linalg.svd(weighted, full_matrices=False)
        count = min(int(np.count_nonzero(np.square(values) > _NOISE)), width)
        directions = np.zeros((len(x), 1 + count))
        directions[0, 0], directions[1:, 1:] = 1, vectors[:, :count]
        return directions, np.append(np.inf, np.square(values[:count]))

    def restart(self, state: State, loss: float, max_rank: int) -> list[Array]:
        """The mixture of `[y, new]` and the z of a state, without directions that hold `loss` in squares."""
        directions, squares = self.ordered_directions(state)
        needed = int(np.count_nonzero(np.cumsum(squares[::-1]) > loss))
        z = np.ascontiguousarray(directions[:, : min(max(needed, _FREE_RANK), max_rank)])
        return [self._reduced.spatial_coefficients(state).T @ z, z]

    def fewest_columns(self, z: Array, least: int, allowed: float) -> int:
        """How many leading columns of an orthonormal z keep the start's statistics to within `allowed`."""
        reduced, chaos = self._reduced, self.start.chaos
        x, spatial = reduced.coefficients(self.start), reduced.spatial_coefficients(self.start)
        whole, most = reduced.gauges.read(x, chaos), z.shape[1]
        while least < most:
            middle = (least + most) // 2
            x[:, : spatial.shape[1]] = z[:, :middle] @ (z[:, :middle].T @ spatial)
            if whole.error_of(reduced.gauges.read(x, chaos)) <= allowed:
                most = middle
            else:
                least = middle + 1
        return most
