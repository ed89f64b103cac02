"""TOML as people write it: any encoding, any letter case in keys, and one clear message for each slip."""

import re
import tomllib
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError, blame
from lrsg_mpi.expressions.parser import Expression
from lrsg_mpi.names import folded, suggestion
from lrsg_mpi.text import read_text

MAX_BYTES = 2_000_000
MAX_DEPTH = 32

# The parser's time grows with the square of a dotted key's parts.
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:^|[{{,\[])[ \t]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{MAX_DEPTH}}}", re.MULTILINE)
_BARE_NAME = re.compile(
    r"^([ \t]*\[[ \t]*boundary[ \t]*\.[ \t]*)(\w[\w -]*+)(?=\])", re.MULTILINE | re.IGNORECASE
)
_OUR_WORDS = {
    "neumann": ("flux",),
    "robin": ("convection",),
    "value": ("dirichlet",),
    "temperature": ("dirichlet",),
    "sigma": ("std",),
    "std": ("sigma",),
    "velocity": ("wind",),
    "conductivity": ("coefficient",),
}
_REMEDIES = (
    (r"^```", "Remove the lines of backticks, which belong to the page that this was copied from."),
    (r"""[\u2018\u2019\u201c\u201d]""", "Replace the curly quotes by straight ones."),
    (r'"[^"]*\\', "Write paths with forward slashes, or in single quotes."),
    (r"^\[\[", "Write every table of this name in double brackets, the earlier ones too."),
    (r"=\s*-?\d+,\d+\s*(#|$)", "Write decimals with a point."),
    (
        r"(?<![\d.])\.\d|\d\.(?!\d)",
        "Put a digit on both sides of a decimal point, and expressions in quotes.",
    ),
    (r"", "Put text, expressions and names with spaces or accents in quotes, and give each key once."),
)


def read_toml(path: Path, group: Group) -> dict[str, Any]:
    """Only rank 0 reads the file. Collective."""
    text = group.from_root(lambda: read_text(path, limit=MAX_BYTES))
    too_deep = InputError(
        f"{path}: is nested deeper than the limit of {MAX_DEPTH}. Check that it is the right file."
    )
    if _DEEP_KEY.search(text.replace("\u00a0", " ")):
        raise too_deep
    # TOML wants quotes around a boundary's name with spaces or accents, but the meaning is plain without.
    text = _BARE_NAME.sub(lambda match: f'{match[1]}"{match[2].rstrip()}"', text)
    try:
        document = _parse(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip()[:200] if number else ""
        remedy = next(remedy for pattern, remedy in _REMEDIES if re.search(pattern, line))
        shown = f" in {line!r}" if line else ""
        raise InputError(f"{path}: is not valid TOML: {str(error)[:200]}{shown}. {remedy}") from None
    level: list[Any] = [document]
    for _ in range(MAX_DEPTH):
        nested = [value.values() if isinstance(value, dict) else value for value in level]
        level = [child for children in nested for child in children if isinstance(child, dict | list)]
    if level:
        raise too_deep
    return document


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Text pasted from a web page has no-break spaces where TOML wants plain ones.
        return tomllib.loads(text.replace("\u00a0", " "))


def _spelling(key: str) -> str:
    return folded(key).replace("_", "-")


def _meant(key: str, allowed: Collection[str]) -> str:
    """Our word for another code's."""
    return next((ours for ours in _OUR_WORDS.get(_spelling(key), ()) if ours in allowed), key)


class Table:
    """One table, whose keys must be among `allowed`. `name` is its dotted key."""

    def __init__(self, name: str, values: Any, allowed: Collection[str]) -> None:
        self.name = name
        if not isinstance(values, dict):
            raise InputError(
                f"{name} must be one table, written [{name}], with the keys {', '.join(allowed)}."
            )
        spellings = {_spelling(key): key for key in allowed}
        self.values: dict[str, Any] = {}
        for key, value in values.items():
            known = key if key in allowed else spellings.get(_spelling(key))
            if known is None:
                where = f"[{name}]" if name else "A problem file"
                raise InputError(
                    f"{self.key(key[:100])} is an unknown key.{suggestion(_meant(key, allowed), allowed)} "
                    f"{where} takes: {', '.join(allowed)}."
                )
            if known in self.values:
                raise InputError(f"{self.key(known)} is given twice, in different spellings. Keep one.")
            self.values[known] = value

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def key(self, key: str) -> str:
        return f"{self.name}.{key}" if self.name else key

    def require(self, *keys: str) -> None:
        for key in keys:
            if key not in self:
                raise InputError(f"{self.key(key)} is missing. Add it.")

    def one_of(self, *keys: str) -> str:
        given = [key for key in keys if key in self]
        if len(given) != 1:
            *others, last = given or keys
            remedy = "Keep one" if given else "Add one"
            raise InputError(f"{self.name} needs either {', '.join(others)} or {last}. {remedy} of them.")
        return given[0]

    def boolean(self, key: str) -> bool:
        value = self.values[key]
        if isinstance(value, str) and folded(value) in ("true", "false"):
            return folded(value) == "true"
        if not isinstance(value, bool):
            raise InputError(f"{self.key(key)} must be true or false, not {value!r}.")
        return value

    def table(self, key: str, allowed: Collection[str]) -> "Table":
        return Table(self.key(key), self.values.get(key, {}), allowed)

    def tables(self, key: str, allowed: Collection[str]) -> list["Table"]:
        """An array of tables, counted from 1 in messages. One plain table is an array of one."""
        entries = self.values.get(key, [])
        entries = [entries] if isinstance(entries, dict) else entries
        if not (isinstance(entries, list) and all(isinstance(entry, dict) for entry in entries)):
            raise InputError(f"{self.key(key)} must be tables, each written [[{self.key(key)}]].")
        return [Table(f"{self.key(key)}[{n}]", entry, allowed) for n, entry in enumerate(entries, start=1)]

    def text(self, key: str, default: str | None = None) -> str:
        if default is None:
            self.require(key)
        value = self.values.get(key, default)
        if not isinstance(value, str):
            raise InputError(f"{self.key(key)} must be text in quotes, not {value!r}.")
        return unicodedata.normalize("NFC", value)  # as a name is typed, however an editor stored its accents

    def keyword(self, key: str) -> str:
        return _spelling(self.text(key))

    def numbers(self, key: str, default: Any = None) -> Any:
        """A number or nested lists of them. Constant expressions are worked out, and 3.0 is also 3."""

        def plain(value: Any) -> Any:
            if isinstance(value, list):
                return [plain(entry) for entry in value]
            if isinstance(value, str):
                with blame(self.key(key)):
                    constant = Expression(value).constant
                value = value if constant is None else constant
            return (
                int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value
            )

        return plain(self.values.get(key, default))
