"""CSV that is safe to open in a spreadsheet."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TextIO

from lrsg_mpi.arrays import Array


def _as_text(name: str) -> str:
    """Spreadsheets run a cell that starts like a formula, also if it is quoted."""
    start = unicodedata.normalize("NFKC", name).lstrip()
    return f"'{name}" if start.startswith(("=", "+", "-", "@", "'")) or name[:1] in "\t\r\n" else name


def write_table(stream: TextIO, names: Sequence[str], blocks: Iterable[Array]) -> None:
    """Comma-separated values with decimal points and every digit."""
    # Also quoted for a spreadsheet that splits at semicolons or tabs, and would find a formula behind one.
    cells = [
        '"' + n.replace('"', '""') + '"' if re.search(r'^ |[,;"\t\r\n]', n) else n
        for n in map(_as_text, names)
    ]
    stream.write(",".join(cells) + "\n")
    for block in blocks:
        stream.write("".join(",".join(map(repr, row)) + "\n" for row in block.tolist()))
