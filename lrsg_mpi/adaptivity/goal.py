"""What a solve aims at, and what it may change to get there. docs/accuracy.md has this as a table."""

from dataclasses import dataclass

from lrsg_mpi.methods import METHODS
from lrsg_mpi.options import Options
from lrsg_mpi.problems.problem import Problem

DEFAULT_AIM = 0.01
UNUSABLE = 0.1  # without an accuracy, an error over this fails a solve, and adds modes to a field


@dataclass(frozen=True)
class Goal:
    accuracy: float | None  # as asked
    bound: float | None  # on the true residual
    degree: int  # of the first basis
    may_go_on: bool  # past the first solve
    may_grow: bool  # the basis

    @classmethod
    def of(cls, problem: Problem, options: Options) -> "Goal":
        may_go_on = not METHODS[options.method].published
        is_free = may_go_on and problem.fixed_degree is None
        accuracy = options.accuracy or (problem.default_accuracy if is_free else None)
        is_adaptive = is_free and accuracy is not None
        return cls(
            accuracy,
            options.tol if options.has_tol or accuracy is None or not may_go_on else None,
            0 if is_adaptive else problem.starting_degree(),
            may_go_on,
            is_adaptive or (is_free and not problem.degree_is_part_of_it),
        )

    @property
    def aim(self) -> float:
        return self.accuracy or DEFAULT_AIM
