"""What the accuracy is measured on, as seen from a few spatial vectors."""

from dataclasses import dataclass

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.blocks import pieces
from lrsg_mpi.linalg.kronecker import KroneckerOperator
from lrsg_mpi.problems.discretisation import (
    Discretisation,
    ExtremeOutput,
    LinearOutput,
    Separated,
)
from lrsg_mpi.results.error_model import NOISE, error_scale
from lrsg_mpi.results.outputs import linear_coefficients
from lrsg_mpi.stochastic.chaos import Chaos

_STEPS_ACROSS = 100  # a step between neighbours, times this, stands for the range of a field near them
_SHRUNK = 0.5
_EVEN_SENSORS = 64


def linear_outputs(problem: Discretisation, mean: Array, group: Group) -> dict[str, LinearOutput]:
    """The linear outputs, and for each extreme one the value where the `mean` (by local node) is extreme."""
    found = {}
    for name, output in problem.outputs.items():
        if isinstance(output, LinearOutput):
            found[name] = output
        elif isinstance(output, ExtremeOutput):
            heights = np.where(output.chosen, mean if output.largest else -mean, -np.inf)
            weights = np.zeros(len(mean))
            if np.argmax(group.allgather(float(heights.max(initial=-np.inf)))) == group.rank and len(mean):
                weights[heights.argmax()] = 1
            found[name] = LinearOutput(Separated.certain(weights))
    return found


@dataclass(frozen=True)
class Floors:
    """The `variation` and `size` of `error_scale`: first the field's, then each linear output's."""

    variation: Array
    size: Array
    stds: Array | None = None  # of the solution at hand

    @classmethod
    def of(
        cls,
        problem: Discretisation,
        operator: KroneckerOperator,
        outputs: dict[str, LinearOutput],
        mean: Array,
        std: Array,
    ) -> "Floors":
        """An output's variation is local: a good conductor's spread may be tiny and still count."""
        group = operator.group
        high, low = (group.max(side.max(initial=-np.inf)) for side in (mean, -mean))
        largest = max(high, low) + group.max(std.max(initial=0))
        variation, size = [high + low], [largest]
        nearby = std + _steps(operator, mean) if outputs else std
        laws = [variable.distribution for variable in problem.variables]
        for output in outputs.values():
            means = np.abs([factor.expectation(laws) for factor in output.weights.factors])
            weights = np.abs(output.weights.columns) @ means
            variation.append(_STEPS_ACROSS * group.total(weights @ nearby))
            size.append(largest * group.total(weights.sum()))
        return cls(np.array(variation), np.array(size))

    def lenient(self) -> "Floors":
        """For where rounding hides a spread: every floor counts, and none is below the field's own."""
        return Floors(
            np.maximum(self.variation, self.variation[0] * self.size / (self.size[0] or 1.0)), self.size
        )

    def scales(self, stds: Array) -> Array:
        """A spread under the floor still counts if it is no noise, which a better solution would shrink."""
        scales = error_scale(stds, self.variation, self.size)
        if self.stds is None:
            return scales
        return np.where(stds > np.maximum(_SHRUNK * self.stds, NOISE * self.size + 1e-150), stds, scales)


def _steps(operator: KroneckerOperator, mean: Array) -> Array:
    """Each local node's largest difference from a neighbour; 0 at fixed nodes."""
    pattern, steps = operator.pattern, np.zeros(len(mean))
    ghosted = operator.with_ghosts(mean[: operator.rows, None])[:, 0]
    if operator.rows:
        differences = np.abs(ghosted[pattern.indices] - ghosted[pattern.row_of_entries()])
        steps[: operator.rows] = np.maximum.reduceat(differences, pattern.indptr[:-1].astype(np.int64))
    return steps


@dataclass(frozen=True)
class Gauges:
    """Coefficients x of `[y, new, Dirichlet columns]` give the values `x @ sensors.T` at telling nodes."""

    sensors: Array
    outputs: list[LinearOutput]
    projections: list[Array]  # of each output's weights
    floors: Floors

    @classmethod
    def of(
        cls,
        problem: Discretisation,
        blocks: list[Array],
        telling: list[Array],
        outputs: list[LinearOutput],
        floors: Floors,
        group: Group,
    ) -> "Gauges":
        """The sensors are spread evenly, and lie where each column of `telling` or of the data peaks."""
        rows, data = problem.rows, problem.dirichlet.columns
        width = sum(block.shape[1] for block in blocks)

        def rows_of(chosen: Array) -> Array:
            return np.hstack([*(block[chosen] for block in blocks), np.zeros((len(chosen), data.shape[1]))])

        peaks = [_peaks(block, group) for block in telling]
        step = max(1, problem.n_x // _EVEN_SENSORS)
        free = rows_of(
            np.unique(np.concatenate([*peaks, np.flatnonzero(problem.row_nodes % step == step // 2)]))
        )
        fixed = np.pad(data[_peaks(data, group)], ((0, 0), (width, 0)))
        sensors = group.gather(np.vstack([free, fixed]))
        projections = []
        for output in outputs:
            weights = output.weights.columns
            parts = [weights[:rows].T @ block[:rows] for block in blocks]
            projections.append(group.sum(np.hstack([*parts, weights[rows:].T @ data])))
        return cls(group.broadcast(np.vstack(sensors) if sensors else None), outputs, projections, floors)

    def coefficients(self, x: Array, chaos: Chaos | None) -> Array:
        """The outputs' chaos coefficients: (polynomials, outputs)."""
        pairs = zip(self.outputs, self.projections, strict=True)
        return np.column_stack([x[:, :0], *(linear_coefficients(o, p, x, chaos) for o, p in pairs)])

    def read(self, x: Array, chaos: Chaos | None) -> "Reading":
        return Reading(x @ self.sensors.T, self.coefficients(x, chaos), self.floors)


def _peaks(block: Array, group: Group) -> Array:
    """This process's rows among those where some column is largest over all processes."""
    if not block.shape[1]:
        return np.empty(0, dtype=np.int64)
    rows, heights = np.zeros(block.shape[1], dtype=np.int64), -np.ones(block.shape[1])
    for piece in pieces(len(block), 8 * block.shape[1]):
        sizes = np.abs(block[piece])
        higher = np.flatnonzero(sizes.max(axis=0) > heights)
        places = sizes[:, higher].argmax(axis=0)
        rows[higher], heights[higher] = piece.start + places, sizes[places, higher]
    return np.unique(
        rows[(np.argmax(group.allgather(heights.tolist()), axis=0) == group.rank) & (heights >= 0)]
    )


class Reading:
    """The statistics at the sensors and of the outputs, from their chaos coefficients."""

    def __init__(self, nodal: Array, outputs: Array, floors: Floors) -> None:
        self.nodal, self.outputs = nodal, outputs
        self.mean = np.append(nodal[0], outputs[0])
        self.std = np.sqrt(
            np.concatenate([np.einsum("ij,ij->j", part[1:], part[1:]) for part in (nodal, outputs)])
        )
        count = nodal.shape[1]
        scales = floors.scales(np.append(self.std[:count].max(initial=0), self.std[count:]))
        self.field_scale, self.output_scales = scales[0], scales[1:]
        self.scales = np.append(np.full(count, self.field_scale), self.output_scales)

    def squares(self) -> Array:
        """Each polynomial's weight, in the measure of the accuracy."""
        largest = np.maximum(self.nodal.max(axis=1, initial=0), -self.nodal.min(axis=1, initial=0))
        field = np.square(largest / self.field_scale)
        return field + np.square(self.outputs / self.output_scales).sum(axis=1)

    def error_of(self, other: "Reading") -> float:
        """Taking this reading for the truth."""
        misses = np.maximum(np.abs(self.mean - other.mean), np.abs(self.std - other.std))
        return float((misses / self.scales).max(initial=0))
