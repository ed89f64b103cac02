"""Names of distributions and covariances, as people type them."""

from collections.abc import Sequence
from difflib import get_close_matches

from lrsg_mpi.errors import InputError


def keyword(name: str, value: object, choices: Sequence[str]) -> str:
    """The choice that `value` spells, whatever its letter case and separators."""
    spelled = "-".join(str(value).lower().replace("_", " ").replace("é", "e").split())
    if spelled in choices:
        return spelled
    nearest = get_close_matches(spelled, choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.{hint}")
