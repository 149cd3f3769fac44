"""Numba kernels for Joseph's method on eight images at once.

The images lie side by side as `(rows, 1 + columns + 2, LANES)`, with zero columns at the edges.
The two pixels that a ray interpolates in a row are then 16 adjacent numbers: one vector. LLVM
does not find that by itself, so the loop along a ray is written as IR.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from lpd.common.array_type import Array
from lpd.ct.projectors.traces import FIXED_ONE
from lpd.simd.jit import kernel

LANES = 8
PADDING = 3
_BAND_ROWS = 64
_FAST = ("contract", "reassoc")
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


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
def _spread_row(upper: Array, lower: Array, row: int, lanes: Array) -> None:
    """Lanes 0 to 3 show `upper` and 4 to 7 `lower`; bit 0 mirrors columns, and bit 1 rows."""
    rows, columns = upper.shape
    sources = upper[row], upper[rows - 1 - row], lower[row], lower[rows - 1 - row]
    lanes[0] = 0
    lanes[columns + 1 :] = 0
    inner = lanes[1:]
    for column in range(columns):
        # Numba checks a signed index for wrapping round.
        left = np.uint64(column)
        right = np.uint64(columns - 1 - column)
        for pair in range(4):
            inner[left, 2 * pair] = sources[pair][left]
            inner[left, 2 * pair + 1] = sources[pair][right]


@njit(inline="always")
def _fold_row(lanes: Array, row: int, upper: Array, lower: Array) -> None:
    """The transpose of `_spread_row`, for one row of `upper` and of `lower`."""
    near = lanes[row, 1:]
    far = lanes[len(lanes) - 1 - row, 1:]
    for column in range(len(upper)):
        left = np.uint64(column)
        right = np.uint64(len(upper) - 1 - column)
        upper[left] = near[left, 0] + near[right, 1] + far[left, 2] + far[right, 3]
        lower[left] = near[left, 4] + near[right, 5] + far[left, 6] + far[right, 7]


@kernel(parallel=True)
def project(upper: Array, lower: Array, traces: Array, sums: Array) -> None:
    """Sums along each trace, through each image of a batch."""
    batch, rows, columns = upper.shape
    lanes = np.empty((batch, rows, columns + PADDING, LANES), upper.dtype)
    for job in prange(batch * rows):
        image, row = divmod(np.int64(job), rows)
        _spread_row(upper[image], lower[image], row, lanes[image, row])
    for job in prange(batch * len(traces)):
        image, ray = divmod(np.int64(job), len(traces))
        trace = traces[ray, 0], traces[ray, 1], traces[ray, 2], traces[ray, 3]
        _gather(lanes[image], sums[image], ray, trace)  # type: ignore[call-arg]


@kernel(parallel=True)
def backproject(upper: Array, lower: Array, traces: Array, sums: Array) -> None:
    """The transpose of `project`. Threads own rows, so the result is the same on any number."""
    batch, rows, columns = upper.shape
    lanes = np.empty((batch, rows, columns + PADDING, LANES), upper.dtype)
    bands = (rows + _BAND_ROWS - 1) // _BAND_ROWS
    for job in prange(batch * bands):
        image, band = divmod(np.int64(job), bands)
        image_lanes = lanes[image]
        values = sums[image]
        top = band * _BAND_ROWS
        image_lanes[top : top + _BAND_ROWS].reshape(-1)[:] = 0
        for ray in range(len(traces)):
            first = max(traces[ray, 0], top)
            stop = min(traces[ray, 1], top + _BAND_ROWS)
            if first < stop:
                trace = first, stop, traces[ray, 2], traces[ray, 3]
                _scatter(image_lanes, values, ray, trace)  # type: ignore[call-arg]
    for job in prange(batch * rows):
        image, row = divmod(np.int64(job), rows)
        _fold_row(lanes[image], row, upper[image, row], lower[image, row])


@kernel()
def read_rays(sums: Array, rays: Array, slots: Array, lengths: Array, sinograms: Array) -> None:
    for image in range(len(sums)):
        for i in range(len(rays)):
            sinograms[image, rays[i]] = sums[image, slots[i]] * lengths[i]


@kernel()
def write_rays(sums: Array, rays: Array, slots: Array, lengths: Array, sinograms: Array) -> None:
    for image in range(len(sums)):
        for i in range(len(rays)):
            sums[image, slots[i]] += sinograms[image, rays[i]] * lengths[i]
