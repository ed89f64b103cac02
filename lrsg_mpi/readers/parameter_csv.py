"""Tables of parameter values, read as spreadsheets save them."""

import csv
import math
import os
import re
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from lrsg_mpi.arrays import Array
from lrsg_mpi.errors import InputError
from lrsg_mpi.text import PathLike, read_text

DECIMAL_MARKS = {"point": ".", "comma": ","}
_DELIMITERS = ";\t,| "
_TITLE_LINES = 200
_UNIT = re.compile(r"\((?:[^()]|\([^()]*\))*\)|\[[^\[\]]*\]")  # as in (N), [N] or (W/(m K))
_FINAL_UNIT = re.compile(rf"(?:{_UNIT.pattern})$")
_BARE_UNIT = re.compile(r"-|(?:1/|[°%]|[^\W\d])(?:[^\d#]|(?<=[^\s\d.,])\d)*")  # as in W/m2, 1/s or -
_NO_VALUE = re.compile(r"nan|inf(?:inity)?|n/?a|null|none", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:e[+-]?\d+)?",
        re.ASCII | re.IGNORECASE,
    )
    for mark, other in (".,", ",.")
}
_TO_ASCII = {0x2212: ord("-")} | {
    code + 0xFEE0: code for code in range(0x21, 0x7F)
}  # minus, full-width forms
_DIGITS = {
    mark: str.maketrans({mark: ".", other: None, " ": None, "'": None, "\u2019": None})
    for mark, other in (".,", ",.")
}


@dataclass(frozen=True)
class ParameterTable:
    rows: Array  # a column for each variable, in their order
    units: tuple[str, ...]  # as each variable's heading gives it, or empty; nothing is converted
    ignored: tuple[str, ...]  # headings that name no variable
    other_cells: tuple[tuple[str, ...], ...]  # for each row, its text under those headings

    @property
    def ends_with_totals(self) -> bool:
        """Whether the last row looks like a spreadsheet's sums. It may still be a case of its own."""
        above, last = self.rows[:-1], self.rows[-1]
        return bool(len(above) > 1 and last.any() and np.allclose(last, above.sum(axis=0), rtol=1e-4, atol=0))


def _heading(cell: str) -> str:
    """Without the mark of a comment, or the apostrophe that keeps a name from being a formula."""
    return " ".join(unicodedata.normalize("NFKC", cell).split()).lstrip("#' ")


def _without_unit(heading: str) -> str:
    return _FINAL_UNIT.sub("", heading).rstrip()


def _unit(cell: str, name: str) -> str:
    unit = _FINAL_UNIT.search(cell.translate(_TO_ASCII).strip())
    return unit[0][1:-1].strip() if unit and _heading(cell).casefold() != _heading(name).casefold() else ""


def _is_unit(cell: str) -> bool:
    """Brackets around a number make it negative instead."""
    return bool(_UNIT.fullmatch(cell)) and (cell[1:3] == "1/" or not re.match(r"\W*\d", cell))


def _row_of_units(cells: Sequence[str], used: Sequence[int], others: Sequence[int]) -> list[str] | None:
    """Without brackets, only a row that cannot be a case with a slip in it counts."""
    own = [cells[column] for column in used]
    if all(map(_is_unit, own)):
        return [cell[1:-1].strip() for cell in own]
    is_bare = all(_BARE_UNIT.fullmatch(cell) and not _NO_VALUE.fullmatch(cell) for cell in own)
    return own if is_bare and len(own) > 1 and not any(cells[column] for column in others) else None


def _spaced_headings(cells: Sequence[str]) -> list[str]:
    """Where spaces separate the columns, they also part a heading from its unit, and the unit's words."""
    headings: list[str] = []
    for cell in filter(_heading, cells):
        is_open = headings and sum(map(headings[-1].count, "([")) > sum(map(headings[-1].count, ")]"))
        if is_open or (headings and cell[0] in "(["):
            headings[-1] += f" {cell}"
        else:
            headings.append(cell)
    return headings


def _columns(cells: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """For each name, the columns that it heads: alone, or else with a unit.

    Letter case counts only where it tells names apart.
    """
    for form in (str.casefold, str):
        wanted = [form(_heading(name)) for name in names]
        if len(set(wanted)) == len(wanted):
            found = [form(_heading(cell)) for cell in cells]
            break
    else:
        wanted, found = list(names), [cell.removeprefix("'") for cell in cells]
    bare = [cell if cell in wanted else _without_unit(cell) for cell in found]
    return [[i for i, cell in enumerate(found if name in found else bare) if cell == name] for name in wanted]


def _records(lines: Sequence[str], first: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each record from `lines[first]` on."""
    text = ((line.strip() if delimiter == " " else line) + "\n" for line in islice(lines, first, None))
    # An open quotation would silently swallow the remaining rows; it shows by swallowing this end mark too.
    reader = csv.reader(chain(text, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        if cells and first + reader.line_num > len(lines):
            raise csv.Error("the file ends inside a cell")
        yield first + reader.line_num, cells


def _find_header(lines: Sequence[str], names: Sequence[str]) -> tuple[int, str]:
    """The first line that names every variable, and its delimiter."""
    closest, missing = None, list(names)
    for line in islice((i for i, text in enumerate(lines) if text.strip(_DELIMITERS)), _TITLE_LINES):
        for delimiter in _DELIMITERS:
            try:
                cells = next(_records(lines, line, delimiter))[1]
            except csv.Error:
                continue
            cells = _spaced_headings(cells) if delimiter == " " else cells
            # A title that mentions the variables must not pass for a header with spaces between its names.
            if delimiter == " " and len(cells) > len(names):
                continue
            absent = [name for name, found in zip(names, _columns(cells, names), strict=True) if not found]
            if not absent:
                return line, delimiter
            if len(absent) < len(missing):
                closest, missing = line, absent
    if closest is None:
        raise InputError(f"no line names the variables. Put a header above the values: {', '.join(names)}.")
    raise InputError(f"the header on line {closest + 1} lacks {', '.join(missing)}. Add a column for each.")


def _readings(cell: str) -> dict[str, float]:
    """What the cell is worth under each decimal mark that makes it a finite number."""
    if not cell.isascii():
        cell = re.sub(r"\s", " ", cell).translate(_TO_ASCII)
    if cell.startswith("(") and cell.endswith(")"):  # accountants' negative numbers
        cell = "-" + cell[1:-1]
    values = {m: float(cell.translate(_DIGITS[m])) for m in ".," if _NUMBER[m].fullmatch(cell)}
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def _read_table(lines: Sequence[str], names: Sequence[str], decimal: str | None) -> ParameterTable:
    first, delimiter = _find_header(lines, names)
    records = _records(lines, first, delimiter)
    first_cells = next(records)[1]
    header = _spaced_headings(first_cells) if delimiter == " " else first_cells
    columns = _columns(header, names)
    for name, found in zip(names, columns, strict=True):
        if len(found) > 1:
            raise InputError(f"the header on line {first + 1} has {name} twice. Remove one of the columns.")
    used = [found[0] for found in columns]
    others = [i for i, cell in enumerate(header) if cell.strip() and i not in used]
    units = [_unit(header[column], name) for name, column in zip(names, used, strict=True)]
    width = max(*used, *others, 0) + 1

    values = array("d")
    other_cells = []
    marks_seen: set[str] = set()
    undecided: list[tuple[int, int, str]] = []  # position in `values`, line, cell
    for line, cells in records:
        cells = [cell.strip() for cell in cells]
        if not any(cells) or cells == ["```"] or cells == [cell.strip() for cell in first_cells]:
            continue
        if any(cells[width:]):
            raise InputError(
                f"line {line} has more cells than the header. Give every column a heading; "
                "with decimal commas, separate the columns by semicolons."
            )
        cells += [""] * (width - len(cells))
        if not values and (found_units := _row_of_units(cells, used, others)):
            units = found_units
            continue
        other_cells.append(tuple(cells[i] for i in others))
        for name, column in zip(names, used, strict=True):
            cell = cells[column]
            readings = _readings(cell)
            if decimal is not None:
                readings = {decimal: readings[decimal]} if decimal in readings else {}
            if not readings:
                fault = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
                fault += f" with the decimal mark {decimal!r}" if cell and decimal else ""
                raise InputError(f"line {line}, column {name}: {fault}. Write a number, or remove the line.")
            if len(readings) == 1:
                marks_seen.update(readings)
            elif readings["."] != readings[","]:
                undecided.append((len(values), line, cell))
            values.append(next(iter(readings.values())))
    if not values:
        raise InputError(
            f"there are no values under the header on line {first + 1}. Add a row for each case."
        )

    point_is_usual = delimiter not in ";\t" or delimiter not in lines[first]
    for position, line, cell in undecided:
        marks = marks_seen or ({"."} if point_is_usual and "," not in cell else set())
        readings = _readings(cell)
        if len(marks) != 1:
            raise InputError(
                f"line {line}: {cell!r} may mean {readings['.']:.15g} or {readings[',']:.15g}. "
                "Name the decimal mark with --decimal point or --decimal comma."
            )
        values[position] = readings[next(iter(marks))]
    rows = np.array(values).reshape(-1, len(names))
    return ParameterTable(rows, tuple(units), tuple(header[i].strip() for i in others), tuple(other_cells))


def read_parameters(path: PathLike, names: Sequence[str], decimal: str | None = None) -> ParameterTable:
    """The columns `names` of a CSV file. `decimal` is "point", "comma", or None to tell from the numbers."""
    if not names:
        raise InputError("This problem has no random variables, so it takes no parameters. Leave them out.")
    if os.fspath(path).lower().endswith((".xlsx", ".xls", ".ods")):
        raise InputError(f"{os.fspath(path)} is a workbook. Save its sheet as CSV.")
    lines = read_text(path).split("\n")
    try:
        return _read_table(lines, names, DECIMAL_MARKS[decimal] if decimal else None)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None
    except csv.Error as error:
        raise InputError(
            f"{os.fspath(path)}: {error}. Look for a quotation mark that is not closed."
        ) from None
