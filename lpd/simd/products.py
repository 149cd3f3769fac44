"""The inner loop of a matrix product, with its sums held in the CPU's registers."""

from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lpd.simd.registers import WIDTH

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, WIDTH)


class Product(NamedTuple):
    """How the left matrix lies in memory. Its terms come in groups, which lie apart."""

    rows: int
    rows_without_avx512: int  # whose sums the registers hold at once
    row_step: int
    term_step: int
    group: int  # terms
    group_step: int
    adds: bool  # to what the result held before


def product_loop(product: Product) -> Any:
    """A Numba function of `(out, at, numbers, first, vectors, start, terms)`.

    For each row, the next vector from `out[at]` on gets a sum over the terms: of that row's
    number, counted from `numbers[first]`, times the next vector from `vectors[start]` on.
    """

    @intrinsic
    def loop(
        _: Any, out: Any, at: Any, numbers: Any, first: Any, vectors: Any, start: Any, terms: Any
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            def pointer(position: int) -> Any:
                array = context.make_array(signature.args[position])
                data = array(context, builder, args[position]).data
                return builder.gep(data, [args[position + 1]])

            has_avx512 = "+avx512f" in context.codegen().magic_tuple()[2].split(",")
            together = product.rows if has_avx512 else product.rows_without_avx512
            for row in range(0, product.rows, together):
                rows = range(row, row + together)
                _emit_sums(builder, product, rows, pointer(0), pointer(2), pointer(4), args[6])

        index = types.int64
        return types.void(out, index, numbers, index, vectors, index, index), emit

    return loop


def _emit_sums(
    builder: Any, product: Product, rows: range, out: Any, numbers: Any, vectors: Any, terms: Any
) -> None:
    def vector_at(floats: Any, number: Any) -> Any:
        return builder.gep(builder.bitcast(floats, _VECTOR.as_pointer()), [number])

    def moved(floats: Any, count: Any, step: int) -> Any:
        return builder.gep(floats, [builder.mul(count, count.type(step))])

    places = [vector_at(out, _INDEX(row)) for row in rows]
    firsts = [builder.load(at, align=4) if product.adds else _VECTOR(None) for at in places]
    sums = [cgutils.alloca_once_value(builder, first) for first in firsts]
    group = terms.type(product.group)
    with cgutils.for_range_slice(builder, terms.type(0), terms, group) as (first, groups):
        of_group = moved(numbers, groups, product.group_step)
        left = builder.sub(terms, first)
        count = builder.select(builder.icmp_signed("<", left, group), left, group)
        with cgutils.for_range(builder, count) as term:
            vector = builder.load(vector_at(vectors, builder.add(first, term.index)), align=4)
            column = moved(of_group, term.index, product.term_step)
            for row, total in zip(rows, sums, strict=True):
                number = builder.load(moved(column, _INDEX(row), product.row_step))
                one = builder.insert_element(_VECTOR(None), number, _INDEX(0))
                spread = builder.shuffle_vector(one, one, ir.VectorType(_INDEX, WIDTH)(None))
                part = builder.fmul(spread, vector, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), part, flags=["contract"]), total)
    for total, place in zip(sums, places, strict=True):
        builder.store(builder.load(total), place, align=4)
