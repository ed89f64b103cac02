"""From the text of an expression to steps for a stack."""

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lrsg_mpi.errors import InputError
from lrsg_mpi.expressions.operations import AXES, COMPARISONS, CONSTANTS, FUNCTIONS, Call, Step
from lrsg_mpi.names import folded, listing, suggestion

MAX_DEPTH = 64

_OR, _AND, _NOT, _COMPARE, _ADD, _MULTIPLY, _SIGN, _POWER = range(8)
_BINARY = {"or": _OR, "and": _AND, "+": _ADD, "-": _ADD, "**": _POWER, "^": _POWER} | dict.fromkeys(
    "*/%", _MULTIPLY
)
_PREFIXES = {"-": _SIGN, "+": _SIGN, "not": _NOT}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00d7\u00b7", "--**")
# Many scripts spell words with combining marks, which are not in \w.
_NAME = r"[^\W\d][\w\u0300-\u036f\u0591-\u05c7\u064b-\u065f\u0900-\u109f\u1780-\u17d3]*"
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{_NAME})|\*\*|[<>=!]=|\S"
)
_HINTS = {
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "=": "Write == to compare.",
    ",": "Write decimals with a point.",
    "if": "Write where(condition, a, b).",
    ")": "Check the brackets.",
}


def quoted(text: str) -> str:
    """An expression as messages show it."""
    return repr(text if len(text) <= 100 else text[:100] + "...")


def check_name(name: object) -> None:
    """Refuse a variable's name that expressions could not use."""
    if not (isinstance(name, str) and re.fullmatch(_NAME, unicodedata.normalize("NFC", name))):
        raise InputError(
            f"{name!r} cannot name a variable. Start with a letter, and go on with letters, digits or _."
        )
    if folded(name) in {*AXES, *CONSTANTS, *FUNCTIONS, *_BINARY, *_PREFIXES} - {"e"}:
        raise InputError(
            f"{name!r} cannot name a variable: in any letter case, the coordinates, pi, the functions and "
            "the operators keep their meaning. Choose another name."
        )


class Parser:
    """Precedence climbing, with Python's precedences. Constants are folded in floating point."""

    def __init__(self, text: str, names: Sequence[str], axes: Sequence[str]) -> None:
        self.text = unicodedata.normalize("NFC", text)
        self.names, self.axes = names, axes
        self.tokens = list(_TOKEN.finditer(self.text.translate(_TYPOGRAPHY)))
        self.at = 0
        self.steps: list[Step] = []
        self.spans: list[slice] = []  # of the text whose value each step leaves on the stack

    @property
    def token(self) -> str:
        return folded(self.tokens[self.at][0]) if self.at < len(self.tokens) else ""

    @cached_property
    def _spellings(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for name in self.names:
            spellings.setdefault(folded(name), []).append(name)
        return spellings

    def parse(self) -> None:
        self._expression(_OR, 0)
        self._expect("")

    def _refuse(self, fault: str, remedy: str) -> InputError:
        return InputError(f"The expression {quoted(self.text)} {fault}. {remedy.strip()}")

    def _unexpected(self, remedy: str) -> InputError:
        if not self.token:
            return self._refuse("ends too early", "Complete it, and check the brackets.")
        where = self.tokens[self.at].start() + 1
        return self._refuse(
            f"has {self.tokens[self.at][0][:40]!r} at character {where}", _HINTS.get(self.token, remedy)
        )

    def _expect(self, token: str) -> None:
        if self.token != token:
            raise self._unexpected("Put an operator there: + - * / ** or a comparison, as in 2*x.")
        self.at += 1

    def _push(self, step: Step, first: int) -> None:
        """Add the step for the tokens from number `first` to the last one read."""
        if isinstance(step, Call) and all(isinstance(other, float) for other in self.steps[-step.arity :]):
            operands = self.steps[-step.arity :]
            del self.steps[-step.arity :], self.spans[-step.arity :]
            with np.errstate(all="ignore"):
                step = float(step(*operands))
        if isinstance(step, float) and not math.isfinite(step):
            raise self._refuse("has a part that is not finite", "Keep values defined and below 1e308.")
        self.steps.append(step)
        self.spans.append(slice(self.tokens[first].start(), self.tokens[self.at - 1].end()))

    def _expression(self, weakest: int, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._refuse(f"is nested deeper than the limit of {MAX_DEPTH}", "Simplify it.")
        first = self.at
        self._operand(depth)
        while True:
            if self.token in COMPARISONS and weakest <= _COMPARE:
                self._comparisons(first, depth)
            elif self.token in _BINARY and weakest <= _BINARY[self.token]:
                level, name = _BINARY[self.token], self.token.replace("^", "**")
                self.at += 1
                self._expression(level if level == _POWER else level + 1, depth + 1)
                self._push(Call(name, 2), first)
            else:
                return

    def _comparisons(self, first: int, depth: int) -> None:
        tests = []
        while self.token in COMPARISONS:
            tests.append(self.token)
            self.at += 1
            self._expression(_ADD, depth + 1)
        self._push(Call(" ".join(tests), len(tests) + 1), first)

    def _operand(self, depth: int) -> None:
        token, first = self.token, self.at
        if not (token in ("(", *_PREFIXES) or (token and self.tokens[first].lastgroup)):
            raise self._unexpected("Put a number, a name, a function or a round bracket there.")
        self.at += 1
        if token == "(":
            self._expression(_OR, depth + 1)
            self._expect(")")
        elif token in _PREFIXES:
            self._expression(_PREFIXES[token], depth + 1)
            self._push(Call(token, 1), first)
        elif self.tokens[first].lastgroup == "number":
            self._push(float(token), first)
        elif token in FUNCTIONS and (self.token == "(" or token not in self._spellings):
            self._call(token, first, depth)
        else:
            self._push(self._meaning(self.tokens[first][0]), first)

    def _meaning(self, word: str) -> Step:
        """Letter case matters only between names that differ in nothing else."""
        token = folded(word)
        if token in self.axes:
            return token
        names = self._spellings.get(token, [])
        if token in CONSTANTS and (token != "e" or not names):
            return CONSTANTS[token]
        names = [name for name in names if unicodedata.normalize("NFC", name) == word] or names
        if len(names) > 1:
            raise self._refuse(f"has {word!r}, which could be {' or '.join(names)}", "Spell it exactly.")
        if not names:
            known = [*self.names, *self.axes, "pi", "e"]
            hint = suggestion(token, [*known, *FUNCTIONS])
            remedy = f"{hint} Use {listing(known)} and the functions {', '.join(sorted(FUNCTIONS))}."
            raise self._refuse(f"has the unknown name {word[:40]!r}", remedy)
        return names[0]

    def _call(self, name: str, first: int, depth: int) -> None:
        arity = FUNCTIONS[name][1]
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
        self._push(Call(name, count), first)
