"""Vectors of bfloat16 for Numba: AVX-512 BF16's instructions, or a plain form on any other CPU.

Arrays hold bfloat16 as uint16, and indices into them are flat and unchecked. A word is two of
them. `steps` is a tuple of offsets, whose length is known when a kernel is compiled, so that a
tuple of as many vectors stays in registers.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lpd.simd.registers import WIDTH, Vector

_INT, _HALF = ir.IntType(32), ir.IntType(16)
_FLOATS, _WORDS, _HALVES = (ir.VectorType(each, WIDTH) for each in (ir.FloatType(), _INT, _HALF))
_FLOAT_VECTOR, _WORD_VECTOR = Vector(types.float32), Vector(types.uint32)


class _Bfloat(ir.Type):
    def _to_string(self) -> str:
        return "bfloat"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Bfloat)

    def __hash__(self) -> int:
        return hash(_Bfloat)


def _has_instructions(context: Any) -> bool:
    return "+avx512bf16" in context.codegen().magic_tuple()[2].split(",")


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, at: Any, kind: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), kind.as_pointer())


def _spread(builder: Any, word: Any) -> Any:
    one = builder.insert_element(_WORDS(None), word, _INT(0))
    return builder.shuffle_vector(one, one, _WORDS(None))


def _shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    lanes = list(order)
    return builder.shuffle_vector(first, second, ir.VectorType(_INT, len(lanes))(lanes))


def _rounded(context: Any, builder: Any, floats: Any) -> Any:
    """To the nearest, and ties to even."""
    if _has_instructions(context):
        kind = ir.VectorType(_Bfloat(), WIDTH)
        halves = _call(builder, "llvm.x86.avx512bf16.cvtneps2bf16.512", kind, floats)
        return builder.bitcast(halves, _HALVES)
    bits, sixteen = builder.bitcast(floats, _WORDS), _WORDS([16] * WIDTH)
    is_odd = builder.and_(builder.lshr(bits, sixteen), _WORDS([1] * WIDTH))
    nudged = builder.add(bits, builder.add(is_odd, _WORDS([0x7FFF] * WIDTH)))
    is_nan = builder.fcmp_unordered("uno", floats, floats)
    chosen = builder.select(is_nan, _WORDS([0x7FC00000] * WIDTH), nudged)
    return builder.trunc(builder.lshr(chosen, sixteen), _HALVES)


def _low_halves(builder: Any, words: Any) -> Any:
    return builder.bitcast(builder.shl(words, _WORDS([16] * WIDTH)), _FLOATS)


def _high_halves(builder: Any, words: Any) -> Any:
    return builder.bitcast(builder.and_(words, _WORDS([0xFFFF0000] * WIDTH)), _FLOATS)


def _dot(context: Any, builder: Any, total: Any, *words: Any) -> Any:
    if _has_instructions(context):
        pairs = (builder.bitcast(each, ir.VectorType(_Bfloat(), 2 * WIDTH)) for each in words)
        return _call(builder, "llvm.x86.avx512bf16.dpbf16ps.512", _FLOATS, total, *pairs)
    for halves in (_high_halves, _low_halves):
        total = builder.fadd(total, builder.fmul(*(halves(builder, each) for each in words)))
    return total


def _inside(builder: Any, column: Any, width: Any) -> Any:
    """Which lanes, from `column` on, lie from 0 to below `width`."""
    first, stop = (_spread(builder, builder.trunc(each, _INT)) for each in (column, width))
    return builder.icmp_unsigned("<", builder.add(first, _WORDS(list(range(WIDTH)))), stop)


@intrinsic
def _load_inside(_: Any, array: Any, at: Any, column: Any, width: Any) -> Any:
    """Floats from float32 or bfloat16, with zeros in the lanes that are not inside."""
    kind, name = (_FLOATS, "f32") if array.dtype == types.float32 else (_HALVES, "i16")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, array, args[0], args[1], kind)
        rest = _INT(2), _inside(builder, *args[2:]), kind(None)
        values = _call(builder, f"llvm.masked.load.v16{name}.p0", kind, pointer, *rest)
        return values if kind is _FLOATS else _low_halves(builder, builder.zext(values, _WORDS))

    return _FLOAT_VECTOR(array, types.int64, types.int64, types.int64), emit


@intrinsic
def _store_inside(_: Any, array: Any, at: Any, column: Any, width: Any, vector: Any) -> Any:
    kind, name = (_FLOATS, "f32") if array.dtype == types.float32 else (_HALVES, "i16")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = args[4] if kind is _FLOATS else _rounded(context, builder, args[4])
        pointer = _pointer(context, builder, array, args[0], args[1], kind)
        rest = pointer, _INT(2), _inside(builder, *args[2:4])
        _call(builder, f"llvm.masked.store.v16{name}.p0", ir.VoidType(), values, *rest)

    return types.void(array, types.int64, types.int64, types.int64, vector), emit


@intrinsic
def _store_halves(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = _pointer(context, builder, array, args[0], args[1], _HALVES)
        builder.store(_rounded(context, builder, args[2]), pointer, align=2)

    return types.void(array, types.int64, vector), emit


@intrinsic
def _store_pairs(_: Any, words: Any, at: Any, low: Any, high: Any) -> Any:
    """Each word gets a lane of both vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        first, second = (_rounded(context, builder, each) for each in args[2:])
        both = _shuffled(builder, first, second, (n // 2 + n % 2 * WIDTH for n in range(2 * WIDTH)))
        builder.store(both, _pointer(context, builder, words, args[0], args[1], both.type), align=4)

    return types.void(words, types.int64, low, high), emit


def _at_steps(kind: Any) -> Any:
    """For each step: the words from `array[at + step]` on, or that one word in each lane."""

    @intrinsic
    def load(_: Any, array: Any, at: Any, steps: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            places = (builder.add(args[1], step) for step in cgutils.unpack_tuple(builder, args[2]))
            pointers = (_pointer(context, builder, array, args[0], each, kind) for each in places)
            loaded = [builder.load(pointer, align=2) for pointer in pointers]
            vectors = loaded if kind is _WORDS else [_spread(builder, word) for word in loaded]
            return context.make_tuple(builder, signature.return_type, vectors)

        offsets = types.UniTuple(types.int64, len(steps))
        return types.UniTuple(_WORD_VECTOR, len(steps))(array, types.int64, offsets), emit

    return load


@intrinsic
def _no_sums(_: Any, rows: Any, columns: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return types.UniTuple(_FLOAT_VECTOR, len(rows) * len(columns))(rows, columns), emit


@intrinsic
def _add_dots(_: Any, sums: Any, rows: Any, columns: Any) -> Any:
    """Each sum gains, lane by lane, the dot product of its row's word and its column's."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        totals, *factors = (cgutils.unpack_tuple(builder, each) for each in args)
        terms = zip(totals, product(*factors), strict=True)
        added = [_dot(context, builder, total, *words) for total, words in terms]
        return context.make_tuple(builder, sums, added)

    return sums(sums, rows, columns), emit


@intrinsic
def _store_sums(_: Any, array: Any, at: Any, pitch: Any, sums: Any, columns: Any) -> Any:
    """A row's vectors side by side, and rows `pitch` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for number, vector in enumerate(cgutils.unpack_tuple(builder, args[3])):
            row, column = map(args[1].type, divmod(number, len(columns)))
            place = builder.add(builder.mul(row, args[2]), builder.mul(column, row.type(WIDTH)))
            place = builder.add(args[1], place)
            pointer = _pointer(context, builder, array, args[0], place, _FLOATS)
            builder.store(vector, pointer, align=4)

    return types.void(array, types.int64, types.int64, sums, columns), emit


@intrinsic
def _totals(_: Any, sums: Any) -> Any:
    """Two vectors, whose nth lane is the total of the nth of up to 32 sums."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, args[0]) + [_FLOATS(None)] * (32 - len(sums))
        while len(vectors) > 2:
            vectors = [
                builder.fadd(*(_shuffled(builder, *pair, range(n, 32, 2)) for n in (0, 1)))
                for pair in zip(vectors[::2], vectors[1::2], strict=True)
            ]
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(_FLOAT_VECTOR, 2)(sums), emit


# Numba drops an intrinsic's first argument, which type checkers cannot know.
load_inside: Any = _load_inside
store_inside: Any = _store_inside
store_halves: Any = _store_halves
store_pairs: Any = _store_pairs
no_sums: Any = _no_sums
add_dots: Any = _add_dots
store_sums: Any = _store_sums
totals: Any = _totals
words_at, spread_at = _at_steps(_WORDS), _at_steps(_INT)
