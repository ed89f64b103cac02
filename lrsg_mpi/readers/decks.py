"""The lines of an input deck, which may include other files."""

import re
from collections.abc import Iterator
from pathlib import Path

from lrsg_mpi.errors import InputError
from lrsg_mpi.text import read_text


def included_file(name: str, deck: Path) -> Path:
    """The file that a deck names, perhaps as written on Windows."""
    path = deck.parent / name.strip().strip("\"'").replace("\\", "/")
    for candidate in (path, deck.parent / path.name):
        if candidate.is_file():
            return candidate
    raise InputError(f"It includes {name.strip()[:200]!r}, which is not there. Put that file beside it.")


def deck_lines(
    path: Path, include: re.Pattern[str], within: tuple[Path, ...] = ()
) -> Iterator[tuple[int, str]]:
    """Each line with its number in its own file. `include` matches a line that stands for a file's lines."""
    if path.resolve() in within:
        raise InputError(f"{path.name} includes itself. Remove that line.")
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if match := include.match(line):
            yield from deck_lines(included_file(match[1], path), include, (*within, path.resolve()))
        else:
            yield number, line
