"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """How a solve ended. Only `CONVERGED` means that the result meets its tolerance and its accuracy.

    `MAX_ITERATIONS`, `MAX_RANK` and `STAGNATED` say why the true residual stayed over the tolerance.
    `INACCURATE` says that the estimated error stayed over the accuracy, or over 10% if none was asked.
    """

    CONVERGED = "converged"
    MAX_ITERATIONS = "max-iterations"
    MAX_RANK = "max-rank"
    STAGNATED = "stagnated"
    INACCURATE = "inaccurate"
