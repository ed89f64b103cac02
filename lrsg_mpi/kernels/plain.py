"""Kernels through numba's documented interface, for versions whose internals `compiler` does not fit."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import numba

from lrsg_mpi.kernels import lanes, simd

OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
# Users set these to debug their own code. Here they would break a kernel, or put a slow one in the cache.
_DEFAULTS = {"DISABLE_JIT": 0, "BOUNDSCHECK": 0, "OPT": 3, "LOOP_VECTORIZE": 1, "DEBUGINFO_DEFAULT": 0}


@contextmanager
def default_settings() -> Iterator[None]:
    """Compile as if NUMBA_DISABLE_JIT and its like were unset."""
    config = numba.config
    config.reload_config()  # else the compiler would, and undo the change
    before = {name: getattr(config, name) for name in _DEFAULTS if getattr(config, name, None) is not None}
    for name, value in before.items():
        setattr(config, name, type(value)(_DEFAULTS[name]))
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(config, name, value)


def with_intrinsics(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of `function` that calls `simd` where it names `lanes`."""
    names = {
        name: getattr(simd, value.__name__)
        for name, value in function.__globals__.items()
        if inspect.isfunction(value) and value.__module__ == lanes.__name__
    }
    return FunctionType(function.__code__, function.__globals__ | names, function.__name__)


def compiled(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Callable[..., Any]:
    """The kernel for arguments like these, compiled in this process and not kept."""
    with default_settings():
        dispatcher = numba.njit(**OPTIONS)(with_intrinsics(function))
        dispatcher.compile(tuple(map(numba.typeof, arguments)))
    return dispatcher
