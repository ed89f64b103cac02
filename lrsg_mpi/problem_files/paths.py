"""The files that a problem file names."""

import os
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from lrsg_mpi.backends.group import Group
from lrsg_mpi.errors import InputError
from lrsg_mpi.names import suggestion


@dataclass(frozen=True)
class Source:
    """A problem file, which only rank 0 of the group need see."""

    file: Path
    group: Group

    def locate(self, key: str, name: object) -> Path:
        """The existing file that `name` means. Collective."""
        return Path(self.group.from_root(lambda: str(_existing(self.file, key, name))))


def _existing(file: Path, key: str, name: object) -> Path:
    """The path that `name` means, relative to the problem file, though it was typed on another system."""
    if not isinstance(name, str) or not name.strip():
        raise InputError(f"{key} must be a file's name in quotes, not {name!r}.")
    portable = name.replace("\\", "/")
    for spelling in (name, portable, *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD"))):
        if os.path.isfile(file.parent / spelling):
            return file.parent / spelling
    wanted = file.parent / portable
    nearby = (
        os.listdir(wanted.parent)
        if os.path.isdir(wanted.parent) and os.access(wanted.parent, os.R_OK)
        else []
    )
    hint = suggestion(wanted.name, [other for other in nearby if other != file.name])
    raise InputError(
        f"{key}: there is no file {str(wanted)!r}.{hint} Give its path from the problem file's folder."
    )
