"""The four neighbours of 16 points in a plane, read or added to a pair at a time.

Lane i is at `first + i * lane_stride + rows[i] * pitch + columns[i]`. Rows and columns are vectors
of whole numbers. Indices are flat and unchecked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lpd.simd.registers import WIDTH

_INDEX, _OFFSET = ir.IntType(32), ir.IntType(64)


def _picked(builder: Any, two: Any, lanes: Any) -> Any:
    (first, second), numbers = two, list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(numbers))(numbers))


def _pair_pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[list[Any]]:
    """For the upper and then the lower row, a pointer to each lane's pair."""
    array, first, lane_stride, pitch, rows, columns = args[:6]
    data = context.make_array(signature.args[0])(context, builder, array).data
    indices = ir.VectorType(_INDEX, WIDTH)

    def spread(number: Any) -> Any:
        one = builder.insert_element(indices(None), builder.trunc(number, _INDEX), _INDEX(0))
        return builder.shuffle_vector(one, one, indices(None))

    offsets = builder.mul(builder.fptosi(rows, indices), spread(pitch))
    offsets = builder.add(offsets, builder.fptosi(columns, indices))
    offsets = builder.add(offsets, builder.mul(indices(list(range(WIDTH))), spread(lane_stride)))
    # Two at a time, which takes half as many moves out of the vector. CPUs are little-endian.
    twos = builder.bitcast(offsets, ir.VectorType(_OFFSET, WIDTH // 2))
    lanes = []
    for two in (builder.extract_element(twos, _INDEX(i)) for i in range(WIDTH // 2)):
        lanes += [builder.and_(two, _OFFSET(2**32 - 1)), builder.lshr(two, _OFFSET(32))]
    upper = builder.gep(data, [first])
    pair = ir.VectorType(rows.type.element, 2).as_pointer()
    starts = upper, builder.gep(upper, [pitch])
    return [[builder.bitcast(builder.gep(at, [lane]), pair) for lane in lanes] for at in starts]


@intrinsic
def _corners(
    _: Any, array: Any, first: Any, stride: Any, pitch: Any, rows: Any, columns: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = []
        for pointers in _pair_pointers(context, builder, signature, args):
            pairs = [builder.load(pointer, align=4) for pointer in pointers]
            # In an order from which each group of four lanes is picked within 128 bits.
            parts = [
                pairs[lane + i]
                for start in (0, 2)
                for lane in range(start, WIDTH, 4)
                for i in (0, 1)
            ]
            while len(parts) > 2:
                both = range(2 * parts[0].type.count)
                parts = [_picked(builder, parts[i : i + 2], both) for i in range(0, len(parts), 2)]
            lefts = [at + i for at in range(0, WIDTH, 4) for i in (0, 2, WIDTH, WIDTH + 2)]
            vectors += [_picked(builder, parts, [at + side for at in lefts]) for side in (0, 1)]
        return context.make_tuple(builder, signature.return_type, vectors)

    return types.UniTuple(rows, 4)(array, *[types.int64] * 3, rows, columns), emit


@intrinsic
def _add_to_corners(
    _: Any, array: Any, first: Any, stride: Any, pitch: Any, rows: Any, columns: Any, values: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vectors = [builder.extract_value(args[6], corner) for corner in range(4)]
        upper, lower = _pair_pointers(context, builder, signature, args)
        for lane in range(WIDTH):
            for pointer, sides in [(upper[lane], vectors[:2]), (lower[lane], vectors[2:])]:
                pair = _picked(builder, sides, [lane, WIDTH + lane])
                builder.store(builder.fadd(builder.load(pointer, align=4), pair), pointer, align=4)

    return types.void(array, *[types.int64] * 3, rows, columns, values), emit


@intrinsic
def _total(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        part = args[0]
        while part.type.count > 1:
            count = part.type.count
            halves = range(count // 2), range(count // 2, count)
            part = builder.fadd(*(_picked(builder, (part, part), half) for half in halves))
        return builder.extract_element(part, _INDEX(0))

    return vector.dtype(vector), emit


@intrinsic
def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Asks the cache for an element early. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, types.int64), emit


# Corners come in the order upper left, upper right, lower left, lower right.
corners: Any = _corners
add_to_corners: Any = _add_to_corners
total: Any = _total
prefetch: Any = _prefetch
