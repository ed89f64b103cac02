"""Turning a kernel into self-contained object code, with numba. Imported only when the cache lacks one."""

import inspect
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from lrsg_mpi.kernels import lanes
from lrsg_mpi.kernels.plain import OPTIONS, default_settings, with_intrinsics
from lrsg_mpi.kernels.target import ENTRY, Kinds, target_machine

_OPTIONS = OPTIONS | {"_nrt": False}


def _numba_type(code: str, dimensions: int, contiguous: bool) -> Any:
    dtype = numba.from_dtype(np.dtype(code))
    return types.Array(dtype, dimensions, "C" if contiguous else "A") if dimensions else dtype


def _unpacker(kinds: Kinds) -> Any:
    """An intrinsic that reads the arguments back from the words of `Kernel.__call__`."""
    arguments = types.Tuple([_numba_type(*kind[:3]) for kind in kinds])

    def emit(context: Any, builder: Any, _signature: Any, given: Any) -> Any:
        count = sum(1 + 2 * dimensions for _, dimensions, *_ in kinds)
        words = iter([builder.load(builder.gep(given[0], [ir.IntType(32)(i)])) for i in range(count)])
        values = []
        for kind, (*_, is_panel) in zip(arguments, kinds, strict=True):
            if not isinstance(kind, types.Array):
                values.append(builder.bitcast(next(words), context.get_value_type(kind)))
                continue
            array = context.make_array(kind)(context, builder)
            data = builder.inttoptr(next(words), array.data.type)
            shape, strides = ([next(words) for _ in range(kind.ndim)] for _ in range(2))
            if is_panel:
                shape[-1] = shape[-1].type(lanes.LANES)
            itemsize = context.get_abi_sizeof(context.get_data_type(kind.dtype))
            context.populate_array(
                array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None
            )
            values.append(array._getvalue())
        return context.make_tuple(builder, arguments, values)

    return intrinsic(lambda _, words: (arguments(words), emit))


@default_settings()
def object_code(function: Callable[..., Any], kinds: Kinds) -> bytes:
    """An object file whose function `ENTRY` runs the kernel on arguments of these kinds."""
    body, unpack = numba.njit(forceinline=True, **_OPTIONS)(with_intrinsics(function)), _unpacker(kinds)
    returns = inspect.signature(function).return_annotation is not None

    def with_result(words: Any) -> float:
        return body(*unpack(words))

    def without_result(words: Any) -> float:
        body(*unpack(words))
        return 0.0

    signature = types.float64(types.CPointer(types.int64))
    compiled = numba.cfunc(signature, **_OPTIONS)(with_result if returns else without_result)
    module = binding.parse_assembly(compiled.inspect_llvm())
    # A run that loads this code has no numba, and LLVM aborts on a symbol that it cannot find.
    for needed in (item.name for item in module.functions if item.is_declaration):
        if needed.startswith(("numba", "NRT", "Py")):
            raise TypeError(f"the kernel {function.__name__} allocates or raises: it needs {needed}")
    module.get_function(compiled.native_name).name = ENTRY
    return target_machine().emit_object(module)
