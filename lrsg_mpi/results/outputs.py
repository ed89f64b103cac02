"""From a problem's outputs and the factors of its solution to quantities."""

import math
from collections.abc import Mapping
from dataclasses import astuple, replace

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.problems.discretisation import ExtremeOutput, FormulaOutput, LinearOutput, Output
from lrsg_mpi.results.error_model import NOISE, ErrorModel, ValueErrors
from lrsg_mpi.results.error_shape import ErrorShape
from lrsg_mpi.results.extremes import candidates_of
from lrsg_mpi.results.parameters import require_chaos
from lrsg_mpi.results.quantity import Quantity, Traits, sampling_share
from lrsg_mpi.results.responses import Extreme, Formula, Polynomial, Response, formula_of, formula_values
from lrsg_mpi.results.sampled import FurtherPoints, Moments, Sampling, fixed_rows, refined, sample_moments
from lrsg_mpi.results.summary import Summary
from lrsg_mpi.results.surrogate import Surrogate
from lrsg_mpi.status import Status
from lrsg_mpi.stochastic.chaos import Chaos

# A finer accuracy is asked for the sake of tails and realisations, which this sampling does not enter.
_FINEST_SAMPLING = 3e-4
DEFAULT_AIM = 0.01  # of the sampling, where no accuracy was asked
_EXACT = ValueErrors(0.0, 0.0, 0.0)


def linear_coefficients(output: LinearOutput, projections: Array, z: Array, chaos: Chaos | None) -> Array:
    """The output's chaos coefficients, given `output.weights.columns.T @ y` summed over the processes."""
    parts = z @ projections.T
    parts[0] += output.constants
    if chaos is None:
        return parts.sum(axis=1)
    return chaos.multiply(output.weights.factors, parts, undoing=output.undoing)


def _formula_errors(
    formula: Formula, arguments: dict[str, Array], errors: Mapping[str, ValueErrors], count: int
) -> ValueErrors:
    """What moving each operand by its own errors does to the formula."""
    values = formula_values(formula.text, arguments, count)
    mean = std = rms = 0.0
    for name in formula.operands:
        operand, error = arguments[name], errors[name]
        stretch = error.std * (operand - operand.mean()) / (operand.std() or math.inf)
        shifted, stretched, above, below = (
            np.nan_to_num(formula_values(formula.text, arguments | {name: operand + step}, count) - values)
            for step in (error.mean, stretch, error.rms, -error.rms)
        )
        mean += abs(shifted.mean()) + abs(stretched.mean()) + abs((above + below).mean()) / 2
        std += shifted.std() + stretched.std()
        rms += math.sqrt(np.mean(above**2))
    # An error that is uncorrelated with the quantity adds to its variance.
    return ValueErrors(mean, std + math.hypot(values.std(), rms) - values.std(), rms)


class _Builder:
    """Builds quantities in their order, since a formula needs those before it."""

    def __init__(
        self,
        solution: LowRank,
        chaos: Chaos | None,
        group: Group,
        model: ErrorModel | None,
        accuracy: float | None,
    ) -> None:
        self.y, self.z, self.chaos, self.group, self.model = solution.y, solution.z, chaos, group, model
        self.shape, self.accuracy = ErrorShape.of(model), accuracy
        self.points = FurtherPoints()
        self.responses: dict[str, Response] = {}
        self.errors: dict[str, ValueErrors] = {}  # of the surrogate, without the sampling's

    def quantity(self, name: str, output: Output) -> Quantity:
        given = self.model.quantities.get(name) if self.model else None
        if isinstance(output, LinearOutput):
            projections = self.group.sum(output.weights.columns.T @ self.y)
            coefficients = linear_coefficients(output, projections, self.z, self.chaos)
            self.responses[name], self.errors[name] = Polynomial(coefficients), given or _EXACT
            return Quantity(name, coefficients, self.chaos, Traits(output.unit, given, self.shape))
        chaos = require_chaos(self.chaos, f"The quantity {name!r}")
        if isinstance(output, ExtremeOutput):
            sampling, coefficients, derived = self._extreme(name, output, chaos)
        else:
            sampling, coefficients, derived = self._formula(output, chaos)
        self.responses[name] = sampling.response
        self.errors[name] = ValueErrors(*np.maximum(given or _EXACT, derived).tolist())
        if self.accuracy is not None:
            sampling = self._refined(sampling, coefficients, chaos, self.errors[name], self.accuracy)
            coefficients[0] = sampling.moments.mean
        errors = self.errors[name] if self.model else None
        return Quantity(name, coefficients, chaos, Traits(output.unit, errors, self.shape, sampling))

    def _refined(
        self, sampling: Sampling, coefficients: Array, chaos: Chaos, errors: ValueErrors, accuracy: float
    ) -> Sampling:
        """The sampling may take what the surrogate leaves of the accuracy, and need not be far below it."""
        response, moments, taken = sampling.response, sampling.moments, max(errors.mean, errors.std)
        aim = max(accuracy * moments.std - taken, taken / 4, NOISE * abs(moments.mean))
        (numbers,) = self.group.decide(
            lambda: [np.array(astuple(refined(response, chaos, moments, coefficients, aim, self.points)))]
        )
        return Sampling(response, Moments(*numbers.tolist()))

    def _extreme(self, name: str, output: ExtremeOutput, chaos: Chaos) -> tuple[Sampling, Array, ValueErrors]:
        if not self.group.any(output.chosen.any()):
            raise InputError(f"The quantity {name!r} covers no node. Choose another region or boundary.")
        samples = Surrogate(chaos).project(self.z, fixed_rows(chaos.variables))
        sign = 1.0 if output.largest else -1.0
        nodal = self.model.nodal if self.model else np.zeros((len(output.chosen), 3))
        chosen = np.flatnonzero(output.chosen)
        found = candidates_of(sign * self.y[chosen], self.z, nodal[chosen], samples, self.group)
        response = Extreme(self.z, sign * found.rows, output.largest)

        def compute() -> list[Array]:
            moments, projection = sample_moments(response, chaos, samples)
            return [np.array(astuple(moments)), projection]

        numbers, coefficients = self.group.decide(compute)
        moments = Moments(*numbers.tolist())
        # Where the extreme jumps between nodes it has a kink, which lets a part of the realisations'
        # errors into its statistics. The variance beyond the polynomials tells how large the kink is.
        smooth = math.fsum(coefficients[1:] ** 2) / moments.std**2 if moments.std else 1.0
        mean, std, rms = found.nodal_errors.tolist()
        extra = rms * math.sqrt(max(1 - smooth, 0.0)) + found.missed
        errors = ValueErrors(mean + extra, std + extra, rms + found.missed)
        return Sampling(response, moments), coefficients, errors

    def _formula(self, output: FormulaOutput, chaos: Chaos) -> tuple[Sampling, Array, ValueErrors]:
        names = [variable.name for variable in chaos.variables]
        formula = formula_of(output.text, self.responses, names, chaos.size)

        def compute() -> list[Array]:
            rows = fixed_rows(chaos.variables)
            samples = Surrogate(chaos).project(formula.inputs, rows)
            moments, projection = sample_moments(formula, chaos, samples)
            with np.errstate(all="ignore"):
                errors = _formula_errors(formula, formula.arguments(samples, rows), self.errors, len(rows))
            return [np.array(astuple(moments)), projection, np.array(errors)]

        numbers, coefficients, errors = self.group.decide(compute)
        return Sampling(formula, Moments(*numbers.tolist())), coefficients, ValueErrors(*errors.tolist())


def quantities_of(
    outputs: Mapping[str, Output],
    solution: LowRank,
    chaos: Chaos | None,
    group: Group,
    error_model: ErrorModel | None = None,
    accuracy: float | None = None,
) -> dict[str, Quantity]:
    """`solution.y` has a row for each local node. Collective.

    An extreme or a formula gets at least the errors that follow from those of its nodes or its operands.
    It is sampled at fixed points, and at more where the `accuracy` needs them.
    """
    builder = _Builder(solution, chaos, group, error_model, accuracy)
    return {name: builder.quantity(name, output) for name, output in outputs.items()}


def with_sampling_misses(summary: Summary, quantities: Mapping[str, Quantity]) -> Summary:
    """The summary, told of each quantity whose sampling alone misses the accuracy."""
    aim = summary.accuracy or DEFAULT_AIM
    fatal = max(aim, _FINEST_SAMPLING) if summary.accuracy else 10 * aim
    for name, quantity in quantities.items():
        if (share := sampling_share(quantity)) > aim:
            sentence = (
                f"The quantity {name!r} is not linear, and sampling it leaves an error of {share:.1g} of its "
                f"standard deviation, over {aim:g}. If it has a heavy tail, as "
                "where a divisor nears 0, use its quantiles instead; else ask for less accuracy."
            )
            if summary.status == Status.CONVERGED and share > fatal:
                summary = replace(summary, status=Status.INACCURATE, reason=sentence)
            else:
                summary = replace(summary, warnings=(*summary.warnings, sentence))
    return summary
