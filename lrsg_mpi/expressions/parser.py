"""Expressions in x, y and z. They are parsed here against a list of operations, and never run as code."""

import math
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.names import suggestion

MAX_LENGTH = 20_000
MAX_DEPTH = 64

Operation = Callable[..., Any]


def _truth(test: Operation) -> Operation:
    """A test worth 0 or 1 that does not hide an undefined operand."""
    return lambda *operands: np.where(np.isnan(reduce(np.maximum, operands)), np.nan, test(*operands))


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, chosen, other))


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


_AXES = {"x": 0, "y": 1, "z": 2}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_UNARY = "sin cos tan sinh cosh tanh exp expm1 log log2 log10 log1p sqrt cbrt abs sign floor ceil"
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
# Each with its number of arguments; None for two or more.
FUNCTIONS: dict[str, tuple[Operation, int | None]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{prefix + name: (getattr(np, f"arc{name}"), 1) for prefix in ("a", "arc") for name in _INVERSES},
    "ln": (np.log, 1),
    "erf": (_erf, 1),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "pow": (np.power, 2),
    "mod": (np.mod, 2),
    "hypot": (lambda *values: reduce(np.hypot, values), None),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
    "where": (_where, 3),
}
_COMPARISONS: dict[str, Operation] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_OR, _AND, _NOT, _COMPARE, _ADD, _MULTIPLY, _SIGN, _POWER = range(8)
_BINARY: dict[str, tuple[int, Operation]] = {
    "or": (_OR, _truth(np.logical_or)),
    "and": (_AND, _truth(np.logical_and)),
    "+": (_ADD, np.add),
    "-": (_ADD, np.subtract),
    "*": (_MULTIPLY, np.multiply),
    "/": (_MULTIPLY, np.divide),
    "%": (_MULTIPLY, np.mod),
    "**": (_POWER, np.power),
    "^": (_POWER, np.power),
}
_PREFIXES: dict[str, tuple[int, Operation]] = {
    "-": (_SIGN, np.negative),
    "+": (_SIGN, np.positive),
    "not": (_NOT, _truth(np.logical_not)),
}
_JUMPS = {*_COMPARISONS, "and", "or", "not", "%", "mod", "sign", "floor", "ceil", "atan2", "arctan2"}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u00b7", "--**")
_TOKEN = re.compile(r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?)|[^\W\d]\w*|\*\*|[<>=!]=|\S")
_HINTS = {
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "=": "Write == to compare.",
    ",": "Write decimals with a point.",
    "if": "Write where(condition, a, b).",
    ")": "Check the brackets.",
}


class Expression:
    """A parsed expression: steps for a stack, each a constant, an axis, or an operation with its arity."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(
                f"The expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. Shorten it."
            )
        self.text = text
        parser = _Parser(text)
        self._steps = parser.parse()
        self.can_jump = any(token[0] in _JUMPS for token in parser.tokens)

    @property
    def constant(self) -> float | None:
        """The value, unless it depends on x, y or z."""
        return self._steps[0] if len(self._steps) == 1 and isinstance(self._steps[0], float) else None

    def __call__(self, *coordinates: Array) -> Any:
        """A missing z is 0. The result may hold values that are not finite."""
        stack: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self._steps:
                if isinstance(step, float):
                    stack.append(step)
                elif isinstance(step, int):
                    stack.append(coordinates[step] if step < len(coordinates) else 0.0)
                else:
                    operation, arity = step
                    stack[-arity:] = [operation(*stack[-arity:])]
        return stack[0]


class _Parser:
    """Precedence climbing, with Python's precedences. Constants are folded in floating point."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = list(_TOKEN.finditer(text.translate(_TYPOGRAPHY).lower()))
        self.at = 0
        self.steps: list[Any] = []

    @property
    def token(self) -> str:
        return self.tokens[self.at][0] if self.at < len(self.tokens) else ""

    def parse(self) -> list[Any]:
        self._expression(_OR, 0)
        self._expect("")
        return self.steps

    def _refuse(self, fault: str, remedy: str) -> InputError:
        shown = self.text if len(self.text) <= 100 else self.text[:100] + "..."
        return InputError(f"The expression {shown!r} {fault}. {remedy.strip()}")

    def _unexpected(self, remedy: str) -> InputError:
        if not self.token:
            return self._refuse("ends too early", "Complete it, and check the brackets.")
        where = self.tokens[self.at].start() + 1
        return self._refuse(f"has {self.token[:40]!r} at character {where}", _HINTS.get(self.token, remedy))

    def _expect(self, token: str) -> None:
        if self.token != token:
            raise self._unexpected("Put an operator there: + - * / ** or a comparison, as in 2*x.")
        self.at += 1

    def _constant(self, value: float) -> None:
        if not math.isfinite(value):
            raise self._refuse("has a part that is not finite", "Keep values defined and below 1e308.")
        self.steps.append(value)

    def _apply(self, operation: Operation, arity: int) -> None:
        operands = self.steps[-arity:]
        if all(isinstance(operand, float) for operand in operands):
            del self.steps[-arity:]
            with np.errstate(all="ignore"):
                self._constant(float(operation(*operands)))
        else:
            self.steps.append((operation, arity))

    def _expression(self, weakest: int, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._refuse(f"is nested deeper than the limit of {MAX_DEPTH}", "Simplify it.")
        self._operand(depth)
        while True:
            if self.token in _COMPARISONS and weakest <= _COMPARE:
                self._comparisons(depth)
            elif self.token in _BINARY and weakest <= _BINARY[self.token][0]:
                level, operation = _BINARY[self.token]
                self.at += 1
                self._expression(level if level == _POWER else level + 1, depth + 1)
                self._apply(operation, 2)
            else:
                return

    def _comparisons(self, depth: int) -> None:
        tests: list[Operation] = []
        while self.token in _COMPARISONS:
            tests.append(_COMPARISONS[self.token])
            self.at += 1
            self._expression(_ADD, depth + 1)

        def all_hold(*values: Any) -> Any:
            return reduce(np.logical_and, [test(*values[i : i + 2]) for i, test in enumerate(tests)])

        self._apply(_truth(all_hold), len(tests) + 1)

    def _operand(self, depth: int) -> None:
        token = self.token
        if not (
            token.isidentifier() or token in ("(", *_PREFIXES) or (token and self.tokens[self.at]["number"])
        ):
            raise self._unexpected("Put a number, x, y, z, a function or a round bracket there.")
        self.at += 1
        if token == "(":
            self._expression(_OR, depth + 1)
            self._expect(")")
        elif token in _PREFIXES:
            self._expression(_PREFIXES[token][0], depth + 1)
            self._apply(_PREFIXES[token][1], 1)
        elif token in _AXES:
            self.steps.append(_AXES[token])
        elif token in FUNCTIONS:
            self._call(token, depth)
        elif token in _CONSTANTS or not token.isidentifier():
            self._constant(_CONSTANTS.get(token) or float(token))
        else:
            hint = suggestion(token, [*_AXES, *_CONSTANTS, *FUNCTIONS])
            remedy = f"{hint} Use x, y, z, pi, e and the functions {', '.join(sorted(FUNCTIONS))}."
            raise self._refuse(f"has the unknown name {token[:40]!r}", remedy)

    def _call(self, name: str, depth: int) -> None:
        operation, arity = FUNCTIONS[name]
        count = 0
        while self.token == ("," if count else "("):
            self.at += 1
            self._expression(_OR, depth + 1)
            count += 1
        if count:
            self._expect(")")
        if count != (arity or max(count, 2)):
            raise self._refuse(
                f"gives {name} {count} arguments", f"Give it {arity or '2 or more'}, in brackets."
            )
        self._apply(operation, count)
