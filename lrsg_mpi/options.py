"""The options of a solve."""

from dataclasses import dataclass, fields
from typing import Any

from lrsg_mpi.checks import positive_number, whole_number
from lrsg_mpi.errors import InputError

METHODS = ("multilevel", "lrp", "lrp-svd", "pgd", "full")
BACKENDS = ("auto", "petsc", "serial")


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to solve. `None` leaves a choice to the method."""

    tol: float = 1e-5
    method: str = "multilevel"
    coarse_level: int | None = None
    restart: int | None = None
    max_rank: int | None = None
    max_iterations: int | None = None
    backend: str = "auto"
    petsc_options: str = ""
    accuracy: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "tol", positive_number("tol", self.tol, below=1))
        if self.accuracy is not None:
            object.__setattr__(self, "accuracy", positive_number("accuracy", self.accuracy, below=1))
        for name, choices in (("method", METHODS), ("backend", BACKENDS)):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}.")
        for name in ("coarse_level", "restart", "max_rank", "max_iterations"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name.replace("_", "-"), getattr(self, name), 1))
        if not isinstance(self.petsc_options, str):
            raise InputError("petsc-options must be one string, such as '-pc_type hypre'.")

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
