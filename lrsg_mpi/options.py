"""The options of a solve."""

from dataclasses import dataclass, fields
from typing import Any

from lrsg_mpi import methods
from lrsg_mpi.checks import positive_number, whole_number
from lrsg_mpi.errors import InputError

METHODS = tuple(methods.METHODS)
BACKENDS = ("auto", "petsc", "serial")


class _DefaultTol(float):
    """Marks a tolerance that nobody gave, which an accuracy lifts."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to solve. `None` leaves a choice to the solver. `solve` takes each field as a keyword too.

    Args:
        tol: the bound on the true relative residual. If only `accuracy` is given, there is none.
        method: "multilevel", "lrp", "lrp-svd", "pgd" or "full".
        coarse_level: the coarse stage's grid has 2^level cells a side, where a problem has such grids.
        restart: the Krylov vectors kept, where the method keeps any.
        max_rank: the most columns of the result, those of the Dirichlet data included.
        max_iterations: the most iterations, over all steps of the solve.
        backend: "auto", "petsc" or "serial".
        petsc_options: such as "-pc_type hypre".
        accuracy: the largest error of any mean or standard deviation, as a share of that standard
            deviation. The solver then chooses the basis, the rank and a field's modes.
        adapt_mesh: refine the mesh too, until the quantities are within `accuracy` (1% by default) of the
            PDE's own. With no quantity, `accuracy` then bounds the relative error in the energy norm.
        max_nodes: the most nodes of an adapted mesh; by default 500,000 in 2D and 150,000 in 3D.

    Example:
        >>> solve(problem, Options(accuracy=1e-3, max_rank=200))
    """

    tol: float = _DefaultTol(1e-5)
    method: str = "multilevel"
    coarse_level: int | None = None
    restart: int | None = None
    max_rank: int | None = None
    max_iterations: int | None = None
    backend: str = "auto"
    petsc_options: str = ""
    accuracy: float | None = None
    adapt_mesh: bool = False
    max_nodes: int | None = None

    def __post_init__(self) -> None:
        if self.has_tol:
            object.__setattr__(self, "tol", positive_number("tol", self.tol, below=1))
        if self.accuracy is not None:
            object.__setattr__(self, "accuracy", positive_number("accuracy", self.accuracy, below=1))
        for name, choices in (("method", METHODS), ("backend", BACKENDS)):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}.")
        for name in ("coarse_level", "restart", "max_rank", "max_iterations", "max_nodes"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name.replace("_", "-"), getattr(self, name), 1))
        if not isinstance(self.adapt_mesh, bool):
            raise InputError(f"adapt-mesh must be true or false, not {self.adapt_mesh!r}.")
        if not isinstance(self.petsc_options, str):
            raise InputError("petsc-options must be one string, such as '-pc_type hypre'.")

    @property
    def has_tol(self) -> bool:
        """Whether `tol` was given."""
        return not isinstance(self.tol, _DefaultTol)

    def as_dict(self) -> dict[str, Any]:
        """The fields by name, fit for JSON."""
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"tol": float(self.tol)}
