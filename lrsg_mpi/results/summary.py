"""What a solve did."""

from dataclasses import dataclass, field
from typing import Any

from lrsg_mpi.results.error_model import Errors
from lrsg_mpi.status import Status


@dataclass(frozen=True)
class Step:
    """One entry of the convergence history. Only the last residual is sure to be exact."""

    iteration: int
    rank: int
    residual: float


@dataclass(frozen=True)
class Summary:
    """The same on every process."""

    title: str
    status: Status
    reason: str
    residual: float  # the true one, of the stored factors
    iterations: int
    history: tuple[Step, ...]
    options: dict[str, Any]  # `Options.as_dict`
    backend: str
    processes: int
    working_rank: int  # before the final compression
    energy: float | None
    variance_captured: float | None
    coarse_level: int | None
    seconds: dict[str, float]  # assembly, coarse, preconditioner, solve, total
    peak_memory_bytes: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    accuracy: float | None = None  # what was asked
    errors: Errors = field(default_factory=Errors)
    error_measure: str = "statistics"  # or "energy", where the mesh was adapted for no quantity
