"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """Only `CONVERGED` means that the true residual is under the tolerance."""

    CONVERGED = "converged"
    MAX_ITERATIONS = "max-iterations"
    MAX_RANK = "max-rank"
    STAGNATED = "stagnated"
    INACCURATE = "inaccurate"
