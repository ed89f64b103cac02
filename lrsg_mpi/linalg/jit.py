"""Compiling the kernels, and where the compiled code is kept."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from lrsg_mpi.linalg.kernel_cache import keep_on_disk


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, and keep the result on disk where there is a place for it."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
    dispatcher = numba.njit(**options)(function)
    keep_on_disk(dispatcher)
    return dispatcher


def cache_directory() -> Path | None:
    from lrsg_mpi.linalg.kernels import sweep

    return Path(sweep.stats.cache_path) if sweep.stats.cache_path else None
