"""Vectors of 16 numbers as a Numba type, for loops that LLVM does not vectorise by itself.

They are LLVM IR, so any CPU runs them: as one register, several, or scalars.
Indices are flat and unchecked.
"""

import operator
from collections.abc import Callable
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


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def _floor(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, f"llvm.floor.v{WIDTH}f{vector.dtype.bitwidth}", *args)

    return vector(vector), emit


@intrinsic
def _swap_pairs(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        partners = _INDICES([lane ^ 1 for lane in range(WIDTH)])
        return builder.shuffle_vector(args[0], args[0], partners)

    return vector(vector), emit


@intrinsic
def _where_positive(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], args[0].type(None)), *args[1:])

    return then(test, then, then), emit


def _gathered(builder: Any, kind: Any, start: Any, indices: Any) -> Any:
    result = kind(None)
    for lane in map(_INDEX, range(WIDTH)):
        value = builder.load(builder.gep(start, [builder.extract_element(indices, lane)]))
        result = builder.insert_element(result, value, lane)
    return result


def _two_loads(builder: Any, kind: Any, start: Any) -> list[Any]:
    pointer = builder.bitcast(start, kind.as_pointer())
    return [builder.load(builder.gep(pointer, [_INDEX(n)]), align=4) for n in (0, 1)]


def _permuted_avx512(builder: Any, kind: Any, start: Any, indices: Any) -> Any:
    low, high = _two_loads(builder, kind, start)
    return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low, indices, high)


def _permuted_avx2(builder: Any, kind: Any, start: Any, indices: Any) -> Any:
    """Eight numbers at a time, since it has no wider permutes."""
    half_kind, eight = ir.VectorType(kind.element, 8), ir.VectorType(_INDEX, 8)

    def half(first: int) -> Any:
        offsets = builder.shuffle_vector(indices, indices, eight(list(range(first, first + 8))))
        offsets = builder.sub(offsets, builder.shuffle_vector(indices, indices, eight([first] * 8)))
        lowest = builder.gep(start, [builder.extract_element(indices, _INDEX(first))])
        sources = _two_loads(builder, half_kind, lowest)
        low, high = (_call(builder, "llvm.x86.avx2.permps", each, offsets) for each in sources)
        return builder.select(builder.icmp_signed("<", offsets, eight([8] * 8)), low, high)

    return builder.shuffle_vector(half(0), half(8), _INDICES(list(range(WIDTH))))


def _picker(permutes: dict[str, Callable[..., Any]]) -> Any:
    """array[first + offsets], by the first of `permutes` whose feature the CPU has."""

    @intrinsic
    def pick(_: Any, array: Any, first: Any, offsets: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            features = context.codegen().magic_tuple()[2].split(",")
            usable = [f for f in permutes if f in features and array.dtype == types.float32]
            way = permutes[usable[0]] if usable else _gathered
            start = _address(context, builder, signature, args)
            return way(builder, args[2].type, start, builder.fptosi(args[2], _INDICES))

        return offsets(array, types.int64, offsets), emit

    return pick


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
swap_pairs: Any = _swap_pairs
# For offsets below 32 that rise by under 16 within each half. LLVM does not find these by itself.
pick_near = _picker({"+avx512f": _permuted_avx512, "+avx2": _permuted_avx2})
pick_far = _picker({})
larger = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
where_positive: Any = _where_positive
smaller = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
