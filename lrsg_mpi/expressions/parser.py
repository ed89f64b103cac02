"""Expressions in x, y, z and given names. They are parsed against a list of operations, never run as code."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.expressions.grammar import MAX_DEPTH, Parser, check_name
from lrsg_mpi.expressions.operations import AXES, FUNCTIONS, Call, Step

__all__ = ["FUNCTIONS", "MAX_DEPTH", "MAX_LENGTH", "Expression", "check_name"]

MAX_LENGTH = 20_000


class Expression:
    """A parsed expression, which may use `names`, and the coordinates if it is `in_space`.

    Expressions with the same steps are equal, however they are spelled.
    """

    def __init__(self, text: str, names: Iterable[str] = (), *, in_space: bool = True) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"The expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. Shorten it."
            )
        self.text, self._axes = text, AXES if in_space else ()
        parser = Parser(text, list(names), self._axes)
        parser.parse()
        self.steps = tuple(parser.steps)
        self._source, self._spans = parser.text, parser.spans

    @classmethod
    def _of(cls, text: str, steps: tuple[Step, ...]) -> "Expression":
        expression = cls.__new__(cls)
        expression.text, expression.steps, expression._axes = text, steps, AXES
        expression._source, expression._spans = text, [slice(None)] * len(steps)
        return expression

    @classmethod
    def combined(cls, name: str, *operands: "Expression | float") -> "Expression":
        """A function, or a binary operator, of other expressions. With no name, one number."""
        parts = [o if isinstance(o, Expression) else cls._of(repr(float(o)), (float(o),)) for o in operands]
        if not name:
            return parts[0]
        if name in FUNCTIONS:
            text = f"{name}({', '.join(part.text for part in parts)})"
        else:
            text = f" {name} ".join(f"({part.text})" for part in parts)
        return cls._of(text, (*(step for part in parts for step in part.steps), Call(name, len(parts))))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.steps == other.steps

    def __hash__(self) -> int:
        return hash(self.steps)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    @property
    def constant(self) -> float | None:
        """The value, unless it depends on the coordinates or on a name."""
        return self.steps[0] if len(self.steps) == 1 and isinstance(self.steps[0], float) else None

    @cached_property
    def can_jump(self) -> bool:
        return any(isinstance(step, Call) and step.can_jump for step in self.steps)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those of the given names that it uses, spelled as they were given."""
        return tuple({step: 0 for step in self.steps if isinstance(step, str) and step not in self._axes})

    @property
    def uses_space(self) -> bool:
        return any(step in self._axes for step in self.steps)

    def parts(self) -> Iterator["Expression"]:
        """For each step, the part of the expression that ends with it."""
        starts: list[int] = []
        for end, (step, span) in enumerate(zip(self.steps, self._spans, strict=True)):
            if isinstance(step, Call):
                del starts[len(starts) - step.arity + 1 :]
            else:
                starts.append(end)
            yield self._of(self._source[span], self.steps[starts[-1] : end + 1])

    def __call__(self, *coordinates: Array, values: Mapping[str, Any] | None = None) -> Any:
        """At these coordinates, and `values` by name. A missing z is 0. The result need not be finite."""
        known = dict(zip(self._axes, (*coordinates, 0.0, 0.0, 0.0), strict=False))
        known |= {name: (values or {})[name] for name in self.names}
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, Call):
                    stack[-step.arity :] = [step(*stack[-step.arity :])]
                else:
                    stack.append(known[step] if isinstance(step, str) else step)
        return stack[0]
