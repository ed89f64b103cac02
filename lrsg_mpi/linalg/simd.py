"""The operations of `lanes` as portable LLVM vector code, which LLVM maps to the processor's registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from lrsg_mpi.linalg.lanes import LANES

_INDEX = ir.IntType(32)
_MASK = ir.VectorType(ir.IntType(1), LANES)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _as_lanes(context: Any, builder: Any, value: Any, source: Any, dtype: Any) -> Any:
    if not isinstance(source, Lanes):
        return _repeat(builder, context.cast(builder, value, source, dtype))
    if source.dtype == dtype:
        return value
    convert = builder.fpext if dtype.bitwidth > source.dtype.bitwidth else builder.fptrunc
    return convert(value, context.get_value_type(Lanes(dtype)))


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any, Any]:
    """The address of `block[row, column]`, whether all lanes lie in the row, and which do."""
    block = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, column = (context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (1, 2))
    width = builder.extract_value(block.shape, 1)
    address = builder.gep(block.data, [builder.add(builder.mul(row, width), column)])
    left = builder.trunc(builder.sub(width, column), _INDEX)
    lanes = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
    vector = context.get_value_type(Lanes(signature.args[0].dtype))
    return (
        builder.bitcast(address, vector.as_pointer()),
        builder.icmp_signed(">=", left, _INDEX(LANES)),
        builder.icmp_signed("<", lanes, _repeat(builder, left)),
    )


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _is_block(block: Any) -> bool:
    return isinstance(block, types.Array) and block.ndim == 2 and block.layout == "C"


@intrinsic
def load(_: Any, block: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, whole, mask = _locate(context, builder, signature, arguments)
        vector = context.get_value_type(signature.return_type)
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(whole, likely=True) as (inside, at_end):
            with inside:
                builder.store(builder.load(address, align=4), result)
            with at_end:
                name = f"llvm.masked.load.v{LANES}f{block.dtype.bitwidth}.p0"
                builder.store(_call(builder, name, vector, [address, _INDEX(4), mask, vector(None)]), result)
        return builder.load(result)

    return (Lanes(block.dtype)(block, row, column), emit) if _is_block(block) else None


@intrinsic
def store(_: Any, block: Any, row: Any, column: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, whole, mask = _locate(context, builder, signature, arguments)
        value = _as_lanes(context, builder, arguments[3], lanes, block.dtype)
        with builder.if_else(whole, likely=True) as (inside, at_end):
            with inside:
                builder.store(value, address, align=4)
            with at_end:
                name = f"llvm.masked.store.v{LANES}f{block.dtype.bitwidth}.p0"
                _call(builder, name, ir.VoidType(), [value, address, _INDEX(4), mask])

    return (types.void(block, row, column, lanes), emit) if _is_block(block) else None


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    def emit(context: Any, _builder: Any, signature: Any, _arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Lanes(like.dtype)(like), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, total: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = [_as_lanes(context, builder, arguments[i], signature.args[i], total.dtype) for i in (0, 1)]
        name = f"llvm.fmuladd.v{LANES}f{total.dtype.bitwidth}"
        return _call(builder, name, arguments[2].type, [*factors, arguments[2]])

    return total(a, b, total), emit
