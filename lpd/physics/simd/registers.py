"""Vectors of 16 numbers as a Numba type, for loops that LLVM does not vectorise by itself.

They are plain LLVM IR, so any CPU runs them: as one register, several, or scalars.
Indices are flat and unchecked.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
_INDEX = ir.IntType(32)
_INDICES = ir.VectorType(_INDEX, WIDTH)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, WIDTH))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = context.get_value_type(Vector(signature.args[0].dtype))
    return builder.bitcast(_address(context, builder, signature, args), vector.as_pointer())


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_pointer(context, builder, *call), align=4)

    return Vector(array.dtype)(array, types.int64), emit


@intrinsic
def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args), align=4)

    return types.void(array, types.int64, Vector(array.dtype)), emit


@intrinsic
def _lane_numbers(_: Any, like: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(signature.return_type)(list(map(float, range(WIDTH))))

    return Vector(like.dtype)(like), emit


@intrinsic
def _floor(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.floor.v{WIDTH}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, args)

    return vector(vector), emit


def _assembled(builder: Any, kind: Any, indices: Any, element: Callable[[Any], Any]) -> Any:
    result = kind(None)
    for lane in map(_INDEX, range(kind.count)):
        value = element(builder.extract_element(indices, lane))
        result = builder.insert_element(result, value, lane)
    return result


@intrinsic
def _pick_near(_: Any, array: Any, first: Any, offsets: Any) -> Any:
    """array[first + offsets], for offsets that rise by under 16 within each half of the vector.

    LLVM makes permutes of it, eight numbers at a time, since AVX2 has no wider ones.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, every = (
            _address(context, builder, signature, args),
            builder.fptosi(args[2], _INDICES),
        )
        kind, eight = ir.VectorType(args[2].type.element, 8), ir.VectorType(_INDEX, 8)

        def half(lanes: range) -> Any:
            lowest = builder.extract_element(every, _INDEX(lanes[0]))
            own = builder.shuffle_vector(every, every, eight(list(lanes)))
            same = builder.shuffle_vector(every, every, eight([lanes[0]] * 8))
            indices = builder.sub(own, same)
            pointer = builder.bitcast(builder.gep(start, [lowest]), kind.as_pointer())
            within = builder.and_(indices, eight([7] * 8))
            low, high = (
                _assembled(builder, kind, within, partial(builder.extract_element, source))
                for source in [
                    builder.load(builder.gep(pointer, [_INDEX(n)]), align=4) for n in (0, 1)
                ]
            )
            return builder.select(builder.icmp_signed("<", indices, eight([8] * 8)), low, high)

        return builder.shuffle_vector(half(range(8)), half(range(8, 16)), _INDICES(list(range(16))))

    return offsets(array, types.int64, offsets), emit


@intrinsic
def _pick_far(_: Any, array: Any, first: Any, offsets: Any) -> Any:
    """array[first + offsets], one number at a time."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, indices = (
            _address(context, builder, signature, args),
            builder.fptosi(args[2], _INDICES),
        )
        return _assembled(
            builder, args[2].type, indices, lambda i: builder.load(builder.gep(start, [i]))
        )

    return offsets(array, types.int64, offsets), emit


def _lanewise(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on two vectors, or on a vector and a number in either order."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        kind = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def spread(value: Any, given: Any) -> Any:
                if isinstance(given, Vector):
                    return value
                number = context.cast(builder, value, given, kind.dtype)
                one = builder.insert_element(context.get_value_type(kind)(None), number, _INDEX(0))
                return builder.shuffle_vector(one, one, _INDICES(None))

            return combine(builder, *map(spread, args, signature.args))

        return kind(left, right), emit

    return apply


def _define(operation: Any, instruction: str) -> None:
    apply = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    @overload(operation)
    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, Vector) or isinstance(right, Vector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

# Numba drops an intrinsic's first argument, which type checkers cannot know.
load: Any = _load
store: Any = _store
lane_numbers: Any = _lane_numbers
floor: Any = _floor
pick_near: Any = _pick_near
pick_far: Any = _pick_far
larger = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
