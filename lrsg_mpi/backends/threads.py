"""BLAS threads: one per process, unless the user asks for more.

The kernels multiply many small blocks, in turn through NumPy's and SciPy's separate copies of BLAS.
Threads gain nothing there, and one pool's idle threads spin on the cores that the other needs.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lrsg_mpi.backends.group import Group

# By threadpoolctl's name for the library. Each of them also obeys OMP_NUM_THREADS.
_VARIABLES = {
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
    "flexiblas": "OPENBLAS_NUM_THREADS",
}


def _unset_libraries() -> list[str]:
    if os.environ.get("OMP_NUM_THREADS"):
        return []
    return [library for library, variable in _VARIABLES.items() if not os.environ.get(variable)]


def default_thread_environment() -> None:
    """Keep BLAS from starting thread pools. It has no effect once NumPy is loaded."""
    if "numpy" not in sys.modules:
        for library in _unset_libraries():
            os.environ[_VARIABLES[library]] = "1"


@contextmanager
def limited_threads(group: "Group | None" = None) -> Iterator[None]:
    """Hold each BLAS library to one thread inside the block, unless its environment variable is set."""
    libraries = _unset_libraries()
    if not libraries:
        yield
        return
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, which must be there to be limited)
    from threadpoolctl import ThreadpoolController

    with ThreadpoolController().select(internal_api=libraries).limit(limits=1):
        yield
