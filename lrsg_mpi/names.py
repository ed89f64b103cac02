"""Finding what a user named, whatever the letter case or the encoding of accents."""

import difflib
import unicodedata
from collections.abc import Iterable

from lrsg_mpi.errors import InputError

_MOST_LISTED = 40


def folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of the `known` names, or nothing."""
    spellings = {folded(other): other for other in known}
    nearest = difflib.get_close_matches(folded(name[:200]), spellings, n=1, cutoff=0.5)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def listing(names: Iterable[str]) -> str:
    every = list(names)
    more = f" and {len(every) - _MOST_LISTED} more" if len(every) > _MOST_LISTED else ""
    return ", ".join(every[:_MOST_LISTED]) + more


def find_name(name: str, known: Iterable[str], kind: str, key: str) -> str:
    """The one of the `known` names that `name` means. `key` says where the user wrote it."""
    names = list(known)
    if name in names:
        return name
    matches = [other for other in names if folded(other) == folded(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f"{key}: the {kind} {name!r} could be {' or '.join(matches)}. Spell it exactly.")
    remedy = f"Use one of: {listing(names)}."
    if len(names) <= 1:
        remedy += (
            " To name more, add physical groups or sets to the mesh (Gmsh's format 2.2 loses them under "
            "SaveAll), or give a file of tags as mesh.boundaries."
        )
    raise InputError(f"{key}: the mesh has no {kind} {name!r}.{suggestion(name, names)} {remedy}")
