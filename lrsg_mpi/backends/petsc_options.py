"""Users' PETSc options, applied to our solver alone and for one solve only."""

import ctypes
import os
import re
import shlex
from typing import Any

from lrsg_mpi.errors import InputError
from lrsg_mpi.text import read_text

PREFIX = "lrsg_"
_SOLVER_OPTION = re.compile(r"(ksp|pc|mg|sub|mat|redundant|telescope)_")
_OPTION_NAME = re.compile(r"--?[A-Za-z]")


def parse_options(text: str) -> dict[str, str | None]:
    """Names without their dash, and values."""
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"The PETSc options {text!r} cannot be read: {error}.") from None
    options: dict[str, str | None] = {}
    name = None
    for word in words:
        if _OPTION_NAME.match(word):
            name = word.lstrip("-").lower().removeprefix(PREFIX)
            options[name] = None
        elif name is None:
            raise InputError(f"The PETSc option {word!r} must start with a dash, as in '-pc_type hypre'.")
        else:
            options[name], name = word, None
    return options


def _with_file(options: dict[str, str | None]) -> dict[str, str | None]:
    """Read `-options_file` here: PETSc would not give its entries our solver's prefix."""
    lines = read_text(options.pop("options_file") or "").splitlines() if "options_file" in options else []
    options = parse_options(" ".join(line.partition("#")[0] for line in lines)) | options
    for name in options.keys() & {"options_file", "options_file_yaml", "options_string_yaml"}:
        raise InputError(f"The PETSc option -{name} is not supported here. Give one plain -options_file.")
    return options


def requested_options(text: str) -> dict[str, str | None]:
    """PETSC_OPTIONS, overridden by `text`."""
    return _with_file(parse_options(os.environ.get("PETSC_OPTIONS", ""))) | _with_file(parse_options(text))


def is_solver_option(name: str) -> bool:
    return _SOLVER_OPTION.match(name) is not None


def only_shapes_levels(name: str, value: str | None) -> bool:
    """Whether the block V-cycle honours this solver option: it takes GAMG's levels, but not its smoothers."""
    if name == "pc_type":
        return value == "gamg"
    return name == "pc_mg_levels" or (name.startswith("pc_gamg_") and "asm" not in name)


def was_used(petsc: Any, name: str) -> bool:
    """Whether PETSc has read the option `name`."""
    database = petsc.Options()
    if hasattr(database, "used"):
        return bool(database.used(name))
    used = ctypes.c_int(0)  # older petsc4py has no wrapper for this call
    ctypes.CDLL(petsc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
