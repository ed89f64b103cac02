"""Kernels: Python loops that numba compiles once, and that later runs load without importing numba.

Importing numba and reading its own cache take longer than many whole solves. A kernel's arguments are arrays
and plain numbers; it may not allocate, raise or call another kernel, and returns nothing or one number.
"""

import ctypes
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import update_wrapper
from typing import Any

import numpy as np

from lrsg_mpi.backends.launcher import launched_rank
from lrsg_mpi.kernels.kernel_cache import cached_code
from lrsg_mpi.kernels.lanes import LANES
from lrsg_mpi.kernels.target import ENTRY, Kinds, processor, target_machine


class _UncacheableError(Exception):
    pass


@contextmanager
def _using_internals() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # those of numba and llvmlite can change in any way
        first_line = str(error).strip().partition("\n")[0]
        raise _UncacheableError(f"{type(error).__name__}: {first_line}") from error


def _link(code: bytes) -> Any:
    from llvmlite import binding

    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    entry: Any = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_char_p)(engine.get_function_address(ENTRY))
    entry.engine = engine  # which owns the code
    return entry


class Kernel:
    """Passes its arguments as 64-bit words: an array as its address, shape and strides."""

    def __init__(self, function: Callable[..., Any], for_panels: bool = False) -> None:
        update_wrapper(self, function)
        self._for_panels = for_panels
        self.function = function
        self._versions: dict[Kinds, tuple[Any, struct.Struct] | None] = {}  # None: not cacheable
        self._plain: dict[Kinds, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> float:
        kinds = []
        words: list[Any] = []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                panel = self._for_panels and argument.shape[1:] == (LANES,) and argument.itemsize == 4
                kinds.append((argument.dtype.str, argument.ndim, argument.flags.c_contiguous, panel))
                words += (argument.ctypes.data, *argument.shape, *argument.strides)
            else:
                kinds.append(("d" if isinstance(argument, float | np.floating) else "q", 0, True, False))
                words.append(argument)
        key = tuple(kinds)
        if key not in self._versions:
            self._versions[key] = self._load(key)
        if version := self._versions[key]:
            entry, packing = version
            return entry(packing.pack(*words))
        return self._call_plainly(key, arguments)

    def _load(self, kinds: Kinds) -> tuple[Any, struct.Struct] | None:
        @_using_internals()
        def build() -> bytes:
            from lrsg_mpi.kernels.compiler import object_code

            return object_code(self.function, kinds)

        try:
            with _using_internals():
                version = repr((kinds, processor()))
            code = cached_code(self.function, version, build)
            with _using_internals():
                entry = _link(code)
        except _UncacheableError as error:
            _warn_of_plain_numba(error)
            return None
        layout = "".join("Q" + "qq" * dimensions if dimensions else code for code, dimensions, *_ in kinds)
        return entry, struct.Struct(layout)

    def _call_plainly(self, kinds: Kinds, arguments: tuple[Any, ...]) -> float:
        from lrsg_mpi.kernels import plain

        widened = tuple(
            argument if dimensions else float(argument) if code == "d" else int(argument)
            for argument, (code, dimensions, *_) in zip(arguments, kinds, strict=True)
        )
        if kinds not in self._plain:
            self._plain[kinds] = plain.compiled(self.function, widened)
        return float(self._plain[kinds](*widened) or 0.0)


def _warn_of_plain_numba(error: Exception) -> None:
    if launched_rank() == 0:  # and Python shows the same text only once
        warnings.warn(
            f"A kernel cannot be cached with this numba ({error}), so every run compiles it. "
            "Upgrade lrsg-mpi, or install an older numba.",
            stacklevel=1,
        )


def kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(function)


def panel_kernel(function: Callable[..., Any]) -> Kernel:
    """A kernel with a version of its own for single-precision blocks of LANES columns: a quarter faster."""
    return Kernel(function, for_panels=True)
