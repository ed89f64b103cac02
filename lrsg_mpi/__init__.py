"""Low-rank stochastic Galerkin finite elements on PETSc and MPI."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lrsg_mpi.api import solve
    from lrsg_mpi.errors import InputError, Interrupted
    from lrsg_mpi.linalg.tensor import Tensor
    from lrsg_mpi.options import Options
    from lrsg_mpi.problem_files.reader import read_problem
    from lrsg_mpi.problems.benchmarks import ConvectionDiffusion, Diffusion
    from lrsg_mpi.problems.mesh import Mesh
    from lrsg_mpi.problems.pde import PDEProblem
    from lrsg_mpi.problems.pde_parts import (
        Average,
        Boundary,
        Convection,
        Derived,
        Dirichlet,
        Flux,
        Integral,
        Maximum,
        Minimum,
        Outflow,
        PointSource,
        PointValue,
        Term,
    )
    from lrsg_mpi.results.quantity import Quantity
    from lrsg_mpi.solution import Solution, load
    from lrsg_mpi.solvers.truncation import Truncation
    from lrsg_mpi.status import Status
    from lrsg_mpi.stochastic.distributions import Beta, Lognormal, Normal, TruncatedNormal, Uniform
    from lrsg_mpi.stochastic.random_field import RandomField
    from lrsg_mpi.systems.matrices import MatrixProblem
    from lrsg_mpi.systems.system_quantities import DotProduct, RowValue
    from lrsg_mpi.verification.exact import sample_exact
    from lrsg_mpi.verification.verify import verify

__version__ = "0.1.0"

__all__ = [
    "Average",
    "Beta",
    "Boundary",
    "Convection",
    "ConvectionDiffusion",
    "Derived",
    "Diffusion",
    "Dirichlet",
    "DotProduct",
    "Flux",
    "InputError",
    "Integral",
    "Interrupted",
    "Lognormal",
    "MatrixProblem",
    "Maximum",
    "Mesh",
    "Minimum",
    "Normal",
    "Options",
    "Outflow",
    "PDEProblem",
    "PointSource",
    "PointValue",
    "Quantity",
    "RandomField",
    "RowValue",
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
    "sample_exact",
    "solve",
    "verify",
]

# Names load on first use, so that importing the package starts neither MPI nor numba.
_HOMES = {
    "api": ["solve"],
    "errors": ["InputError", "Interrupted"],
    "problems.mesh": ["Mesh"],
    "linalg.tensor": ["Tensor"],
    "options": ["Options"],
    "problems.benchmarks": ["ConvectionDiffusion", "Diffusion"],
    "systems.matrices": ["MatrixProblem"],
    "systems.system_quantities": ["DotProduct", "RowValue"],
    "problems.pde": ["PDEProblem"],
    "problems.pde_parts": [
        "Average",
        "Boundary",
        "Convection",
        "Derived",
        "Dirichlet",
        "Flux",
        "Integral",
        "Maximum",
        "Minimum",
        "Outflow",
        "PointSource",
        "PointValue",
        "Term",
    ],
    "problem_files.reader": ["read_problem"],
    "results.quantity": ["Quantity"],
    "solution": ["Solution", "load"],
    "verification.exact": ["sample_exact"],
    "verification.verify": ["verify"],
    "solvers.truncation": ["Truncation"],
    "status": ["Status"],
    "stochastic.distributions": ["Beta", "Lognormal", "Normal", "TruncatedNormal", "Uniform"],
    "stochastic.random_field": ["RandomField"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
