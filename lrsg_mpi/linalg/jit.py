"""Compiling the kernels, and where the compiled code is kept."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, and keep the result on disk where there is a place for it."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder
        return numba.njit(**options)(function)


def cache_directory() -> Path | None:
    from lrsg_mpi.linalg.kernels import sweep

    return Path(sweep.stats.cache_path) if sweep.stats.cache_path else None
