"""Kernels: Python loops that numba compiles once, and that later runs load without importing numba.

Importing numba and reading its own cache take longer than many whole solves. A kernel's arguments are arrays
and plain numbers; it may not allocate, raise or call another kernel, and returns nothing or one number.
"""

import ctypes
import struct
from collections.abc import Callable
from functools import cache, update_wrapper
from typing import Any

import numpy as np

from lrsg_mpi.kernels.kernel_cache import cached_code
from lrsg_mpi.kernels.lanes import LANES

ENTRY = "lrsg_entry"
# Of each argument: dtype code, dimensions (0: a number), C order, and whether its rows are LANES long.
Kinds = tuple[tuple[str, int, bool, bool], ...]


@cache
def processor() -> tuple[str, str]:
    """LLVM's name for this processor, and its features."""
    from llvmlite import binding

    try:
        return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    except RuntimeError:  # not every platform tells its features
        return binding.get_host_cpu_name(), ""


def target_machine() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(*processor(), opt=3, jit=True)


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
        self._versions: dict[Kinds, tuple[Any, struct.Struct]] = {}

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
        entry, packing = self._versions.get(tuple(kinds)) or self._load(tuple(kinds))
        return entry(packing.pack(*words))

    def _load(self, kinds: Kinds) -> tuple[Any, struct.Struct]:
        def build() -> bytes:
            from lrsg_mpi.kernels.compiler import object_code

            return object_code(self.function, kinds)

        entry = _link(cached_code(self.function, repr((kinds, processor())), build))
        layout = "".join("Q" + "qq" * dimensions if dimensions else code for code, dimensions, *_ in kinds)
        self._versions[kinds] = entry, struct.Struct(layout)
        return self._versions[kinds]


def kernel(function: Callable[..., Any]) -> Kernel:
    return Kernel(function)


def panel_kernel(function: Callable[..., Any]) -> Kernel:
    """A kernel with a version of its own for single-precision blocks of LANES columns: a quarter faster."""
    return Kernel(function, for_panels=True)
