"""CSV that is safe to open in a spreadsheet."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import TextIO

from lrsg_mpi.arrays import Array

_SIGNED_NUMBER = re.compile(r"[+-][0-9]*[.,]?[0-9]+(?:[eE][+-]?[0-9]+)?")


def _cell(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula, also if it is quoted."""
    start = unicodedata.normalize("NFKC", text).lstrip()
    runs = start.startswith(("=", "+", "-", "@", "'")) or text.startswith(("\t", "\r", "\n"))
    if runs and not _SIGNED_NUMBER.fullmatch(text):
        text = f"'{text}"
    # Also quoted for a spreadsheet that splits at semicolons or tabs, and would find a formula behind one.
    return '"' + text.replace('"', '""') + '"' if re.search(r'^ |[,;"\t\r\n]', text) else text


def write_table(
    stream: TextIO,
    names: Sequence[str],
    blocks: Iterable[Array],
    texts: Iterable[Sequence[str]] | None = None,
) -> None:
    """Comma-separated values with decimal points and every digit. `texts` has more cells for each row."""
    stream.write(",".join(map(_cell, names)) + "\n")
    endings = repeat("") if texts is None else ("".join(f",{_cell(text)}" for text in row) for row in texts)
    for block in blocks:
        lines = (",".join(map(repr, row)) + next(endings) + "\n" for row in block.tolist())
        stream.write("".join(lines))
