"""Linear interpolation between a column of voxels and a column of detector cells.

A source column has `length` values after one zero, and zeros up to `padded(length)`.
"""

import math
from typing import Any

from numba import njit
from numba.extending import register_jitable

from lpd.common.array_type import Array
from lpd.simd.registers import (
    WIDTH,
    floor,
    lane_numbers,
    larger,
    load,
    pick_far,
    pick_near,
    smaller,
    store,
)

_NEAR_STEP = 1.95  # Up to this step, 8 results draw on no more than 16 neighbours.


@register_jitable
def whole_registers(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH * WIDTH


@njit(inline="always", error_model="numpy")
def padded(length: int) -> int:
    return 2 * whole_registers(length + 2) + 3 * WIDTH


@njit(inline="always", error_model="numpy")
def blend(
    out: Array, source: Array, a: int, b: int, share: float, gain: float, first: int, stop: int
) -> None:
    """Between the columns that start at `a` and `b`, in the registers from `first` to `stop`."""
    for i in range(first // WIDTH * WIDTH, stop, WIDTH):
        store(
            out,
            i,
            load(source, a + i) * (gain - gain * share) + load(source, b + i) * (gain * share),
        )


@njit(inline="always", error_model="numpy")
def add_sampled(
    out: Array, at: int, count: int, source: Array, length: int, start: float, step: float
) -> None:
    """out[at + i] += source(start + step * i), where position 1 is the first value."""
    steps = lane_numbers(out) * step
    first = int(min(max(-start / step, 0), count)) // WIDTH * WIDTH
    stop = int(min(max((length + 1 - start) / step + 1, 0), count))
    for i in range(first, stop, WIDTH):
        begin = start + step * i
        base = min(max(int(begin), 0), length + 1)
        position = smaller(larger(steps + (begin - base), 0), length + 1 - base)
        below = floor(position)
        if step < _NEAR_STEP:
            low = pick_near(source, base, below)
            high = pick_near(source, base + 1, below)
        else:
            low = pick_far(source, base, below)
            high = pick_far(source, base + 1, below)
        store(out, at + i, load(out, at + i) + low + (position - below) * (high - low))


@njit(inline="always", error_model="numpy")
def add_spread(
    out: Array,
    a: int,
    b: int,
    share: float,
    count: int,
    source: Array,
    length: int,
    start: float,
    step: float,
) -> None:
    """The transpose of `blend` and `add_sampled`, for the positions below `count`."""
    reach = 1 / step
    lanes = lane_numbers(source)
    taps = min(math.ceil(2 * reach), length + 1)
    reaches = lanes * reach
    stride = lanes * 0 + step
    lowest = int(min(max(start, 0), count)) // WIDTH * WIDTH
    ahead = (lowest - 1 - start) * reach + 2  # the first value, counted from 1, within reach
    for z in range(lowest, int(min(max(start + step * (length - 1) + 2, 0), count)), WIDTH):
        begin = ahead
        ahead = ahead + WIDTH * reach
        base = min(max(int(begin), 0), length + 1)
        position = reaches + (begin - base)
        if reach <= 1.5:  # The usual case, unrolled. It cannot read past the zeros.
            first = floor(larger(position, 0))
            distance = (first - position + 1) * stride - 1
            total = pick_near(source, base, first) * _tent(distance)
            total = total + pick_near(source, base, first + 1) * _tent(distance + stride)
            if taps == 3:
                total = total + pick_near(source, base, first + 2) * _tent(distance + 2 * stride)
        else:
            first = floor(smaller(larger(position, 0), length + 1 - base))
            total = lanes * 0
            distance = (first - position + 1) * stride - 1
            for tap in range(taps):
                if reach < _NEAR_STEP:
                    values = pick_near(source, base + tap, first)
                else:
                    values = pick_far(source, base + tap, first)
                total = total + values * _tent(distance + tap * stride)
        store(out, a + z, load(out, a + z) + total * (1 - share))
        store(out, b + z, load(out, b + z) + total * share)


@njit(inline="always", error_model="numpy")
def _tent(distance: Any) -> Any:
    return larger(smaller(1 - distance, 1 + distance), 0)
