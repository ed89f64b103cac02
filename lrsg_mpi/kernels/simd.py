"""The operations of `lanes` as portable LLVM vector code, which LLVM maps to the processor's registers."""

from collections.abc import Iterable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from lrsg_mpi.kernels.lanes import LANES, pair_lanes

_INDEX = ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _repeat(builder: Any, scalar: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INDEX, count), None))


def _as_lanes(context: Any, builder: Any, value: Any, source: Any, wanted: Lanes) -> Any:
    dtype = wanted.dtype
    if not isinstance(source, Lanes):
        return _repeat(builder, context.cast(builder, value, source, dtype), wanted.count)
    if source.dtype == dtype:
        return value
    convert = builder.fpext if dtype.bitwidth > source.dtype.bitwidth else builder.fptrunc
    return convert(value, context.get_value_type(wanted))


def _locate(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> tuple[Any, Any]:
    """For a block, a row and a column: that entry's address, and how many entries of the row start there."""
    block = context.make_array(kinds[0])(context, builder, values[0])
    row, column = (context.cast(builder, values[i], kinds[i], types.intp) for i in (1, 2))
    width = builder.extract_value(block.shape, 1)
    address = builder.gep(block.data, [builder.add(builder.mul(row, width), column)])
    return address, builder.trunc(builder.sub(width, column), _INDEX)


def _indices(numbers: Iterable[int]) -> Any:
    listed = list(numbers)
    return ir.Constant(ir.VectorType(_INDEX, len(listed)), listed)


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _is_block(block: Any) -> bool:
    return isinstance(block, types.Array) and block.ndim == 2 and block.layout == "C"


def _mask(builder: Any, left: Any, count: int) -> Any:
    return builder.icmp_signed("<", _indices(range(count)), _repeat(builder, left, count))


def _load_masked(builder: Any, address: Any, left: Any, count: int, bits: int) -> Any:
    vector = ir.VectorType(ir.DoubleType() if bits == 64 else ir.FloatType(), count)
    arguments = [builder.bitcast(address, vector.as_pointer()), _INDEX(4), _mask(builder, left, count)]
    return _call(builder, f"llvm.masked.load.v{count}f{bits}.p0", vector, [*arguments, vector(None)])


def _load(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any], count: int) -> Any:
    address, left = _locate(context, builder, kinds, values)
    vector = context.get_value_type(Lanes(kinds[0].dtype, count))
    result = cgutils.alloca_once(builder, vector)
    with builder.if_else(builder.icmp_signed(">=", left, _INDEX(count)), likely=True) as (inside, at_end):
        with inside:
            builder.store(builder.load(builder.bitcast(address, vector.as_pointer()), align=4), result)
        with at_end:
            builder.store(_load_masked(builder, address, left, count, kinds[0].dtype.bitwidth), result)
    return builder.load(result)


@intrinsic
def load(_: Any, block: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(context, builder, signature.args, arguments, LANES)

    return (Lanes(block.dtype)(block, row, column), emit) if _is_block(block) else None


@intrinsic
def load_like(_: Any, like: Any, block: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(context, builder, signature.args[1:], arguments[1:], like.count)

    return (Lanes(block.dtype, like.count)(like, block, row, column), emit) if _is_block(block) else None


@intrinsic
def store(_: Any, block: Any, row: Any, column: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, left = _locate(context, builder, signature.args, arguments)
        value = _as_lanes(context, builder, arguments[3], lanes, Lanes(block.dtype, lanes.count))
        address = builder.bitcast(address, value.type.as_pointer())
        fits = builder.icmp_signed(">=", left, _INDEX(lanes.count))
        with builder.if_else(fits, likely=True) as (inside, at_end):
            with inside:
                builder.store(value, address, align=4)
            with at_end:
                name = f"llvm.masked.store.v{lanes.count}f{block.dtype.bitwidth}.p0"
                mask = _mask(builder, left, lanes.count)
                _call(builder, name, ir.VoidType(), [value, address, _INDEX(4), mask])

    return (types.void(block, row, column, lanes), emit) if _is_block(block) else None


def _transposed(builder: Any, square: list[Any]) -> list[Any]:
    """Swap the off-diagonal blocks of size 1, then 2, and so on."""
    size = len(square)
    for step in (1, 2, 4)[: size.bit_length() - 1]:
        first = _indices(i - step + size if i & step else i for i in range(size))
        second = _indices(i + size if i & step else i + step for i in range(size))
        square = [
            builder.shuffle_vector(square[i & ~step], square[i | step], second if i & step else first)
            for i in range(size)
        ]
    return square


@intrinsic
def transpose(
    _: Any, source: Any, rows: Any, column: Any, target: Any, row: Any, place: Any, step: Any
) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        bits, square = source.dtype.bitwidth, []
        side, numbers = pair_lanes(bits // 8) // 2, context.make_array(rows)(context, builder, arguments[1])
        for i in range(side):
            where = arguments[0], builder.load(builder.gep(numbers.data, [_INDEX(i)])), arguments[2]
            address, left = _locate(context, builder, (source, rows.dtype, column), where)
            square.append(_load_masked(builder, address, left, side, bits))
        address, _ = _locate(context, builder, (target, row, place), arguments[3:6])
        width = builder.extract_value(context.make_array(target)(context, builder, arguments[3]).shape, 1)
        width = builder.mul(width, context.cast(builder, arguments[6], step, types.intp))
        for value in _transposed(builder, square):
            builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)
            address = builder.gep(address, [width])

    fits = _is_block(source) and _is_block(target) and source.dtype == target.dtype and rows.layout == "C"
    return (types.void(source, rows, column, target, row, place, step), emit) if fits else None


@intrinsic
def prefetch(_: Any, block: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_locate(context, builder, signature.args, arguments)[0], cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return (types.void(block, row, column), emit) if _is_block(block) else None


def _emit_zeros(context: Any, _builder: Any, signature: Any, _arguments: Any) -> Any:
    return context.get_value_type(signature.return_type)(None)


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    return Lanes(like.dtype)(like), _emit_zeros


@intrinsic
def pair_zeros(_: Any, like: Any) -> Any:
    return Lanes(like.dtype, pair_lanes(like.dtype.bitwidth // 8))(like), _emit_zeros


@intrinsic
def fma(_: Any, a: Any, b: Any, total: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = [_as_lanes(context, builder, arguments[i], signature.args[i], total) for i in (0, 1)]
        name = f"llvm.fmuladd.v{total.count}f{total.dtype.bitwidth}"
        return _call(builder, name, arguments[2].type, [*factors, arguments[2]])

    return total(a, b, total), emit
