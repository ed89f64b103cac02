"""Low-rank stochastic Galerkin finite elements on PETSc and MPI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lrsg_mpi.api import solve
    from lrsg_mpi.errors import InputError, Interrupted
    from lrsg_mpi.fem.mesh import Mesh
    from lrsg_mpi.linalg.tensor import Tensor
    from lrsg_mpi.options import Options
    from lrsg_mpi.problems.benchmarks import ConvectionDiffusion, Diffusion
    from lrsg_mpi.problems.matrices import MatrixProblem
    from lrsg_mpi.problems.pde import PDEProblem
    from lrsg_mpi.problems.pde_parts import Dirichlet, Flux, Integral, PointValue, Term
    from lrsg_mpi.problems.problem_file import read_problem
    from lrsg_mpi.results.quantity import Quantity
    from lrsg_mpi.results.result_file import load
    from lrsg_mpi.results.solution import Solution
    from lrsg_mpi.results.verification import verify
    from lrsg_mpi.solvers.truncation import Truncation
    from lrsg_mpi.status import Status
    from lrsg_mpi.stochastic.distributions import Beta, Normal, TruncatedNormal, Uniform
    from lrsg_mpi.stochastic.random_field import RandomField

__version__ = "0.1.0"

__all__ = [
    "Beta",
    "ConvectionDiffusion",
    "Diffusion",
    "Dirichlet",
    "Flux",
    "InputError",
    "Integral",
    "Interrupted",
    "MatrixProblem",
    "Mesh",
    "Normal",
    "Options",
    "PDEProblem",
    "PointValue",
    "Quantity",
    "RandomField",
    "Solution",
    "Status",
    "Tensor",
    "Term",
    "TruncatedNormal",
    "Truncation",
    "Uniform",
    "__version__",
    "load",
    "read_problem",
    "solve",
    "verify",
]

# Names load on first use, so that importing the package starts neither MPI nor numba.
_HOMES = {
    "api": ["solve"],
    "errors": ["InputError", "Interrupted"],
    "fem.mesh": ["Mesh"],
    "linalg.tensor": ["Tensor"],
    "options": ["Options"],
    "problems.benchmarks": ["ConvectionDiffusion", "Diffusion"],
    "problems.matrices": ["MatrixProblem"],
    "problems.pde": ["PDEProblem"],
    "problems.pde_parts": ["Dirichlet", "Flux", "Integral", "PointValue", "Term"],
    "problems.problem_file": ["read_problem"],
    "results.quantity": ["Quantity"],
    "results.result_file": ["load"],
    "results.solution": ["Solution"],
    "results.verification": ["verify"],
    "solvers.truncation": ["Truncation"],
    "status": ["Status"],
    "stochastic.distributions": ["Beta", "Normal", "TruncatedNormal", "Uniform"],
    "stochastic.random_field": ["RandomField"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
