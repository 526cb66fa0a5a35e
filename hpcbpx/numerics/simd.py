"""Short vectors at raw addresses, for kernels.

LLVM maps a vector to as many registers as the processor needs for it. Unlike a loop that the compiler
vectorises, it stays in registers, and costs nothing extra on rows of only a few elements.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

# Callers do not pass the first parameter, which type checkers cannot know.
_intrinsic: Any = extending.intrinsic
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    """Has the operators below, with a vector or a scalar on the right. Integer lanes are unsigned."""

    def __init__(self, lane: Any, count: int) -> None:
        self.lane, self.count = lane, count
        super().__init__(f"Vector({lane}, {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.lane).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.count))


def _call(builder: Any, name: str, result: Any, arguments: Any) -> Any:
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


def _splat(builder: Any, scalar: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, count)(ir.Undefined), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, count)(None))


def _define(operation: Callable[..., Any], on_integers: Any, on_floats: Any = None) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            return arguments[0](*arguments) if arguments and isinstance(arguments[0], Vector) else None

    @lower_builtin(operation, Vector, Vector)
    @lower_builtin(operation, Vector, types.Number)
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (vector, other), (left, right) = signature.args, values
        if not isinstance(other, Vector):
            right = _splat(builder, context.cast(builder, right, other, vector.lane), vector.count)
        return (on_floats if isinstance(vector.lane, types.Float) else on_integers)(builder, left, right)


def minimum(left: Any, right: Any) -> Any:
    """Return the smaller value in each integer lane."""
    raise TypeError("only kernels have vectors")


_define(operator.add, ir.IRBuilder.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.mul, ir.IRBuilder.fmul)
_define(operator.and_, ir.IRBuilder.and_)
_define(operator.xor, ir.IRBuilder.xor)
_define(operator.lshift, ir.IRBuilder.shl)
_define(operator.rshift, ir.IRBuilder.lshr)
_define(minimum, lambda builder, x, y: builder.select(builder.icmp_unsigned("<", x, y), x, y))


@_intrinsic(prefer_literal=True)
def zeros(typing: Any, lane: Any, size: Any) -> Any:
    """Return `size` bytes (a constant) of zeros, in lanes of the type of the scalar `lane`."""
    if not isinstance(size, types.IntegerLiteral):
        return None
    vector = Vector(lane, 8 * size.literal_value // lane.bitwidth)
    return vector(lane, size), lambda context, *_: context.get_value_type(vector)(None)


@_intrinsic
def lanes(typing: Any, vector: Any) -> Any:
    return types.int64(vector), lambda *_: _INT64(vector.count)


@_intrinsic
def size_of(typing: Any, element: Any) -> Any:
    return types.int64(element), lambda *_: _INT64(element.bitwidth // 8)


@_intrinsic
def count_bits(typing: Any, vector: Any) -> Any:
    """Return the number of ones in each integer lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(builder, f"llvm.ctpop.{_suffix(values[0].type)}", values[0].type, values)

    return vector(vector), lower


def _resize(builder: Any, value: Any, target: Any) -> Any:
    """Widen or narrow each lane."""
    if value.type == target:
        return value
    if isinstance(target.element, ir.IntType):
        return (builder.zext if target.element.width > value.type.element.width else builder.trunc)(
            value, target
        )
    return (builder.fpext if target.element == ir.DoubleType() else builder.fptrunc)(value, target)


def _first_lanes(builder: Any, count: Any, total: int) -> Any:
    indices = ir.VectorType(_INT32, total)(list(range(total)))
    return builder.icmp_signed("<", indices, _splat(builder, builder.trunc(count, _INT32), total))


@_intrinsic
def load(typing: Any, address: Any, count: Any, element: Any, like: Any) -> Any:
    """Read up to `count` > 0 values of the type of `element` into a vector like `like`; the rest is 0."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = context.get_value_type(Vector(element, like.count))
        pointer = builder.inttoptr(values[0], stored.as_pointer())
        loaded = cgutils.alloca_once(builder, stored)
        with builder.if_else(builder.icmp_signed(">=", values[1], _INT64(like.count))) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=1), loaded)
            with part:
                arguments = [pointer, _INT32(1), _first_lanes(builder, values[1], like.count), stored(None)]
                builder.store(
                    _call(builder, f"llvm.masked.load.{_suffix(stored)}.p0", stored, arguments), loaded
                )
        return _resize(builder, builder.load(loaded), context.get_value_type(like))

    return like(types.int64, types.int64, element, like), lower


@_intrinsic
def store(typing: Any, address: Any, count: Any, element: Any, vector: Any) -> Any:
    """Write up to `count` > 0 lanes as values of the type of `element`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = context.get_value_type(Vector(element, vector.count))
        pointer = builder.inttoptr(values[0], stored.as_pointer())
        value = _resize(builder, values[3], stored)
        with builder.if_else(builder.icmp_signed(">=", values[1], _INT64(vector.count))) as (whole, part):
            with whole:
                builder.store(value, pointer, align=1)
            with part:
                arguments = [value, pointer, _INT32(1), _first_lanes(builder, values[1], vector.count)]
                _call(builder, f"llvm.masked.store.{_suffix(stored)}.p0", ir.VoidType(), arguments)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, element, vector), lower


@_intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Start to bring a line into the cache. Any address is allowed."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        read, second_level, data = _INT32(0), _INT32(2), _INT32(1)
        pointer = builder.inttoptr(values[0], cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [pointer, read, second_level, data])
        return context.get_dummy_value()

    return types.none(types.int64), lower
