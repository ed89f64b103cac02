"""One round of the adaptive loop: a solution, and all that is known of its errors."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from lrsg_mpi.adaptivity.assessment import Assessment
from lrsg_mpi.adaptivity.measure import SQUARE, Deviation
from lrsg_mpi.arrays import Array
from lrsg_mpi.backends.group import Group
from lrsg_mpi.linalg.lowrank import LowRank
from lrsg_mpi.problems.discretisation import Discretisation, LinearOutput
from lrsg_mpi.results.error_model import ErrorModel, Errors, ValueErrors
from lrsg_mpi.solvers.task import Outcome
from lrsg_mpi.stochastic.chaos import Chaos


def leading(outcome: Outcome) -> LowRank:
    """The columns that meet the tolerance. The others stay in y, as spare ones."""
    return LowRank(outcome.working.y, outcome.working.z[:, : outcome.rank])


@dataclass
class Round:
    chaos: Chaos | None
    assessment: Assessment
    outcome: Outcome | None  # None where the residual has no bound
    field: Deviation | None  # from the modes left out
    counts_field: bool
    errors: Errors
    cancelled: tuple[str, ...] = ()  # expressions that have no spread beyond their error

    @classmethod
    def of(
        cls,
        chaos: Chaos | None,
        assessment: Assessment,
        outcome: Outcome | None,
        field: Deviation | None,
        counts_field: bool,
    ) -> "Round":
        """Collective."""
        found, field_error = assessment, None
        if field is not None:  # those modes may well be all of the spread
            wider = replace(found, scales=found.statistics.scales(found.correction + field))
            found, field_error = wider if counts_field else found, wider.relative(field)
        errors = Errors(
            solver=found.relative(found.iteration, found.rank),
            chaos=None if found.chaos is None else found.relative(found.chaos),
            field=field_error,
            total=found.relative(found.iteration, found.rank, found.chaos, field if counts_field else None),
        )
        return cls(chaos, found, outcome, field, counts_field, errors)

    @property
    def solution(self) -> LowRank:
        return self.assessment.solution

    def enlarged(self, factor: float, cancelled: tuple[str, ...]) -> "Round":
        """With all errors larger, for the sake of sampled quantities."""
        errors = Errors(**{cause: error and factor * error for cause, error in asdict(self.errors).items()})
        return replace(self, errors=errors, cancelled=cancelled)

    def over_floors(self) -> "Round":
        """Measured as if every spread under the floor were none. Collective."""
        found = self.assessment
        found.statistics.floors = found.statistics.floors.lenient()
        found = replace(found, scales=found.statistics.scales(found.correction))
        return Round.of(self.chaos, found, self.outcome, self.field, self.counts_field)

    def error_model(self, problem: Discretisation, group: Group) -> ErrorModel:
        """Collective."""
        found = self.assessment
        total = found.iteration + found.rank
        for cause in (found.chaos, self.field if self.counts_field else None):
            total = total if cause is None else total + cause
        for errors in (total.nodal, total.outputs):
            errors[:, SQUARE] = np.sqrt(errors[:, SQUARE])
        quantities = {
            name: ValueErrors(*row)
            for name, row in zip(
                found.statistics.outputs, group.broadcast(total.outputs).tolist(), strict=True
            )
            if isinstance(problem.outputs[name], LinearOutput)
        }

        def shapes() -> list[Array]:
            assert found.outlook is not None
            chaos, values = found.outlook.shapes()
            return [values] if chaos is None else [values, chaos.indices]

        if found.shapes is not None:
            return ErrorModel(total.nodal, quantities, *found.shapes)
        values, *indices = group.decide(shapes)
        return ErrorModel(
            total.nodal, quantities, Chaos(problem.variables, *indices) if indices else None, values
        )
