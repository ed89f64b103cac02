"""The operations that an expression may use."""

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

Operation = Callable[..., Any]


def _truth(test: Operation) -> Operation:
    """A test worth 0 or 1 that does not hide an undefined operand."""
    return lambda *operands: np.where(np.isnan(reduce(np.maximum, operands)), np.nan, test(*operands))


def _where(condition: Any, chosen: Any, other: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, chosen, other))


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


AXES = ("x", "y", "z")
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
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
COMPARISONS: dict[str, Operation] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
OPERATORS: dict[tuple[str, int], Operation] = {
    ("or", 2): _truth(np.logical_or),
    ("and", 2): _truth(np.logical_and),
    ("not", 1): _truth(np.logical_not),
    ("+", 2): np.add,
    ("-", 2): np.subtract,
    ("*", 2): np.multiply,
    ("/", 2): np.divide,
    ("%", 2): np.mod,
    ("**", 2): np.power,
    ("-", 1): np.negative,
    ("+", 1): np.positive,
}
_JUMPS = {*COMPARISONS, "and", "or", "not", "%", "mod", "sign", "floor", "ceil", "atan2", "arctan2"}


class Call(NamedTuple):
    """An operator, a function, or a chain of comparisons such as "< <=", with its number of operands."""

    name: str
    arity: int

    @property
    def can_jump(self) -> bool:
        return self.name.split()[0] in _JUMPS

    def __call__(self, *operands: Any) -> Any:
        return _operation(self)(*operands)


Step = float | str | Call  # for a stack: push a constant or a name's value, or apply a call


@cache
def _operation(call: Call) -> Operation:
    if call in OPERATORS:
        return OPERATORS[call]
    if call.name in FUNCTIONS:
        return FUNCTIONS[call.name][0]
    tests = [COMPARISONS[name] for name in call.name.split()]

    def all_hold(*values: Any) -> Any:
        return reduce(np.logical_and, [test(*values[i : i + 2]) for i, test in enumerate(tests)])

    return _truth(all_hold)
