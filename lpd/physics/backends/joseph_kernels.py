"""Numba kernels for Joseph's method on eight images at once.

The images lie side by side as `(rows, 1 + columns + 2, LANES)`, with zero columns at the edges.
The two pixels that a ray interpolates in a row are then 16 adjacent numbers: one vector. LLVM
does not find that by itself, so the loop along a ray is written as IR.

A trace is `(first row, stop row, column at row 0, step per row)`, columns in 32.32 fixed point.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, prange, types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

LANES = 8
PADDING = 3
FIXED_ONE = 2**32
_BAND_ROWS = 64
_FAST = ("contract", "reassoc")
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)

Array = NDArray[Any]


def _shuffle(builder: Any, vector: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT32, len(order))(order))


def _vector_at(builder: Any, data: Any, number: Any, index: Any, length: int) -> Any:
    pointer = builder.gep(data, [builder.mul(index, _INT64(LANES))])
    return builder.bitcast(pointer, ir.VectorType(number, length).as_pointer())


@contextmanager
def _along_ray(builder: Any, image: Any, number: Any, trace: Any) -> Iterator[tuple[Any, Any]]:
    """Emits a loop over rows; yields the address of each pixel pair and its weights."""
    first, stop, start, step = cgutils.unpack_tuple(builder, trace, 4)
    pair = ir.VectorType(number, 2 * LANES)
    width = builder.extract_value(image.shape, 1)
    # With the row's offset folded into the step, the integer part is the flat pixel index.
    stride = builder.add(step, builder.shl(width, _INT64(32)))
    with cgutils.for_range(builder, stop, start=first) as loop:
        position = builder.add(start, builder.mul(loop.index, stride))
        fraction = builder.sitofp(builder.and_(position, _INT64(FIXED_ONE - 1)), number)
        spread = _shuffle(
            builder, builder.insert_element(pair(None), fraction, _INT32(0)), [0] * 2 * LANES
        )
        slopes = pair([-1 / FIXED_ONE] * LANES + [1 / FIXED_ONE] * LANES)
        weights = builder.fadd(
            builder.fmul(spread, slopes, flags=_FAST),
            pair([1.0] * LANES + [0.0] * LANES),
            flags=_FAST,
        )
        pixel = builder.lshr(position, _INT64(32))
        yield _vector_at(builder, image.data, number, pixel, 2 * LANES), weights


def _unpack(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any, Any]:
    image, sums = (
        context.make_array(signature.args[i])(context, builder, args[i]) for i in range(2)
    )
    number = context.get_value_type(signature.args[0].dtype)
    return image, number, _vector_at(builder, sums.data, number, args[2], LANES)


@intrinsic
def _gather(_: Any, image: Any, sums: Any, ray: Any, trace: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, number, result = _unpack(context, builder, signature, args)
        total = cgutils.alloca_once_value(builder, ir.VectorType(number, 2 * LANES)(None))
        with _along_ray(builder, array, number, args[3]) as (pixels, weights):
            term = builder.fmul(builder.load(pixels, align=4), weights)
            builder.store(builder.fadd(builder.load(total), term), total)
        both = builder.load(total)
        left, right = (_shuffle(builder, both, range(i, i + LANES)) for i in (0, LANES))
        builder.store(builder.fadd(left, right), result, align=4)

    return types.void(image, sums, types.int64, trace), emit


@intrinsic
def _scatter(_: Any, image: Any, sums: Any, ray: Any, trace: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array, number, source = _unpack(context, builder, signature, args)
        values = _shuffle(builder, builder.load(source, align=4), [*range(LANES)] * 2)
        with _along_ray(builder, array, number, args[3]) as (pixels, weights):
            term = builder.fmul(values, weights, flags=_FAST)
            updated = builder.fadd(builder.load(pixels, align=4), term, flags=_FAST)
            builder.store(updated, pixels, align=4)

    return types.void(image, sums, types.int64, trace), emit


@njit(inline="always")
def _mirrors(lane: int, row: int, column: int, rows: int, columns: int) -> tuple[int, int]:
    """The pixel that a lane shows at (row, column): bit 0 mirrors columns, bit 1 rows."""
    return (rows - 1 - row if lane & 2 else row), (columns - 1 - column if lane & 1 else column)


@njit(parallel=True, cache=True)
def project(upper: Array, lower: Array, traces: Array, sums: Array) -> None:
    """Sums along each trace: lanes 0 to 3 mirror `upper`, and lanes 4 to 7 mirror `lower`."""
    rows, columns = upper.shape
    lanes = np.empty((rows, columns + PADDING, LANES), upper.dtype)
    for unsigned_row in prange(rows):
        row = np.int64(unsigned_row)
        lanes[row, 0] = 0
        lanes[row, columns + 1 :] = 0
        for column in range(columns):
            for lane in range(4):
                pixel = _mirrors(lane, row, column, rows, columns)  # type: ignore[arg-type]
                lanes[row, column + 1, lane] = upper[pixel]
                lanes[row, column + 1, lane + 4] = lower[pixel]
    for ray in prange(len(traces)):
        trace = traces[ray, 0], traces[ray, 1], traces[ray, 2], traces[ray, 3]
        _gather(lanes, sums, ray, trace)  # type: ignore[call-arg]


@njit(parallel=True, cache=True)
def backproject(upper: Array, lower: Array, traces: Array, sums: Array) -> None:
    """The transpose of `project`. Threads own rows, so the result is the same on any number."""
    rows, columns = upper.shape
    lanes = np.empty((rows, columns + PADDING, LANES), upper.dtype)
    for band in prange((rows + _BAND_ROWS - 1) // _BAND_ROWS):
        top = np.int64(band) * _BAND_ROWS
        lanes[top : top + _BAND_ROWS] = 0
        for ray in range(len(traces)):
            first, stop = max(traces[ray, 0], top), min(traces[ray, 1], top + _BAND_ROWS)
            if first < stop:
                trace = first, stop, traces[ray, 2], traces[ray, 3]
                _scatter(lanes, sums, ray, trace)  # type: ignore[call-arg]
    for unsigned_row in prange(rows):
        row = np.int64(unsigned_row)
        for column in range(columns):
            above, below = upper.dtype.type(0), upper.dtype.type(0)
            for lane in range(4):
                i, j = _mirrors(lane, row, column, rows, columns)  # type: ignore[arg-type]
                above = above + lanes[i, j + 1, lane]
                below = below + lanes[i, j + 1, lane + 4]
            upper[row, column], lower[row, column] = above, below


@njit(cache=True)
def read_rays(sums: Array, rays: Array, slots: Array, lengths: Array, sinogram: Array) -> None:
    for i in range(len(rays)):
        sinogram[rays[i]] = sums[slots[i]] * lengths[i]


@njit(cache=True)
def write_rays(sums: Array, rays: Array, slots: Array, lengths: Array, sinogram: Array) -> None:
    for i in range(len(rays)):
        sums[slots[i]] += sinogram[rays[i]] * lengths[i]
