"""3x3 convolutions by Winograd's F(4x4, 3x3), with a quarter of the multiplications.

As in Lavin and Gray (2016), each 4x4 tile of the result is A' (G w G' * B' x B) A, for the 6x6
pixels x around it. The sum over channels is then a matrix product at each of the 36 points.

Features are `(batch, rows, columns, channels)`, with channels in whole vectors. A chunk of
transformed tiles is `(vectors, points, tiles, WIDTH)`, and stays in the cache.
"""

from typing import Any

import numpy as np
from numba import njit, prange

from lpd.common.array_type import Array
from lpd.simd.jit import kernel, kernel_part
from lpd.simd.products import Product, product_loop
from lpd.simd.registers import WIDTH, lane_numbers, larger, load, smaller, store

POINTS = 36
# Interpolating at 0, +-P, +-Q and infinity rounds less than at the usual +-1 and +-2.
P, Q = 0.5**0.5, 2**0.5
_TILES = 24
_POINT = _TILES * WIDTH + WIDTH  # The spare vector keeps points on different sets of the cache.
_CHUNK = POINTS * _POINT
_over_channels = product_loop(
    Product(12, 6, row_step=WIDTH, term_step=1, group=WIDTH, group_step=_CHUNK, adds=False)
)
_over_tiles = product_loop(
    Product(8, 4, row_step=1, term_step=WIDTH, group=_TILES, group_step=0, adds=True)
)


@kernel_part
def _from_inputs(d0: Any, d1: Any, d2: Any, d3: Any, d4: Any, d5: Any) -> Any:
    """Transforms six pixels in a line: B' d."""
    even_p, odd_p, even_q, odd_q = d4 - 2 * d2, d3 - 2 * d1, d4 - 0.5 * d2, d3 - 0.5 * d1
    at_p = even_p + P * odd_p, even_p - P * odd_p
    at_q = even_q + Q * odd_q, even_q - Q * odd_q
    return d0 + d4 - 2.5 * d2, at_p[0], at_p[1], at_q[0], at_q[1], d1 + d5 - 2.5 * d3


@kernel_part
def _to_outputs(source: Array, at: int, step: int) -> Any:
    """Four pixels of the result, from six points that lie `step` apart: A' m."""
    m1 = load(source, at + step)
    m2 = load(source, at + 2 * step)
    m3, m4 = load(source, at + 3 * step), load(source, at + 4 * step)
    even_p, odd_p, even_q, odd_q = m1 + m2, m1 - m2, m3 + m4, m3 - m4
    first = load(source, at)
    last = load(source, at + 5 * step)
    return (
        first + even_p + even_q,
        P * odd_p + Q * odd_q,
        0.5 * even_p + 2 * even_q,
        last + 0.5 * P * odd_p + 2 * Q * odd_q,
    )


@kernel_part
def _from_outputs(y0: Any, y1: Any, y2: Any, y3: Any) -> Any:
    """The transpose of `_to_outputs`: A y."""
    even_p, odd_p, even_q, odd_q = y0 + 0.5 * y2, y1 + 0.5 * y3, y0 + 2 * y2, y1 + 2 * y3
    return y0, even_p + P * odd_p, even_p - P * odd_p, even_q + Q * odd_q, even_q - Q * odd_q, y3


@kernel_part
def _store_six(target: Array, at: int, step: int, values: Any) -> None:
    for i in range(6):
        store(target, at + i * step, values[i])


@kernel_part
def _corner(features: Array, tile: int) -> tuple[int, int, int]:
    """The tile's sample, first row and first column."""
    down, across = (features.shape[1] + 3) // 4, (features.shape[2] + 3) // 4
    return tile // (down * across), tile // across % down * 4, tile % across * 4


@kernel_part
def _index(features: Array, sample: int, row: int, column: int) -> int:
    _, rows, columns, channels = features.shape
    index: int = ((sample * rows + row) * columns + column) * channels
    return index


@kernel_part
def _pixel(features: Array, at: int, is_inside: bool, slope: Any) -> Any:
    """A pixel's vector of channels after PReLU. Past the image's edge it is zero."""
    if not is_inside:
        return lane_numbers(features) * 0
    value = load(features, at)
    return larger(value, 0) + slope * smaller(value, 0)


@kernel_part
def _transform_inputs(x: Array, slopes: Array, tiles: range, chunk: Array, rows: Array) -> None:
    _, height, width, step = x.shape
    for tile in tiles:
        sample, top, left = _corner(x, tile)
        for channel in range(0, step, WIDTH):
            slope = load(slopes, channel)
            for i in range(6):
                at = _index(x, sample, top + i - 1, left) + channel
                inside = width - left if 0 <= top + i - 1 < height else 0
                row = _from_inputs(
                    _pixel(x, at - step, inside > 0 and left > 0, slope),
                    _pixel(x, at, inside > 0, slope),
                    _pixel(x, at + step, inside > 1, slope),
                    _pixel(x, at + 2 * step, inside > 2, slope),
                    _pixel(x, at + 3 * step, inside > 3, slope),
                    _pixel(x, at + 4 * step, inside > 4, slope),
                )
                _store_six(rows, i * WIDTH, 6 * WIDTH, row)
            place = channel // WIDTH * _CHUNK + (tile - tiles.start) * WIDTH
            for j in range(6):
                at = 6 * j * WIDTH
                column = _from_inputs(
                    load(rows, at),
                    load(rows, at + WIDTH),
                    load(rows, at + 2 * WIDTH),
                    load(rows, at + 3 * WIDTH),
                    load(rows, at + 4 * WIDTH),
                    load(rows, at + 5 * WIDTH),
                )
                _store_six(chunk, place + j * _POINT, 6 * _POINT, column)


@kernel_part
def _transform_gradients(dy: Array, tiles: range, chunk: Array, rows: Array) -> None:
    _, height, width, step = dy.shape
    zero = lane_numbers(dy) * 0
    for tile in tiles:
        sample, top, left = _corner(dy, tile)
        for channel in range(0, step, WIDTH):
            for i in range(4):
                at = _index(dy, sample, top + i, left) + channel
                inside = width - left if top + i < height else 0
                row = _from_outputs(
                    load(dy, at) if inside > 0 else zero,
                    load(dy, at + step) if inside > 1 else zero,
                    load(dy, at + 2 * step) if inside > 2 else zero,
                    load(dy, at + 3 * step) if inside > 3 else zero,
                )
                _store_six(rows, i * WIDTH, 4 * WIDTH, row)
            place = channel // WIDTH * _CHUNK + (tile - tiles.start) * WIDTH
            for j in range(6):
                at = 4 * j * WIDTH
                column = _from_outputs(
                    load(rows, at),
                    load(rows, at + WIDTH),
                    load(rows, at + 2 * WIDTH),
                    load(rows, at + 3 * WIDTH),
                )
                _store_six(chunk, place + j * _POINT, 6 * _POINT, column)


@kernel_part
def _write_outputs(
    chunk: Array, bias: Array, channel: int, tiles: range, y: Array, columns: Array
) -> None:
    """Transforms a chunk's sums back into one vector of channels of `y`."""
    _, height, width, step = y.shape
    for tile in tiles:
        sample, top, left = _corner(y, tile)
        for j in range(6):
            column = _to_outputs(chunk, j * _POINT + (tile - tiles.start) * WIDTH, 6 * _POINT)
            for i in range(4):
                store(columns, (6 * i + j) * WIDTH, column[i])
        for i in range(min(4, height - top)):
            row = _to_outputs(columns, 6 * i * WIDTH, WIDTH)
            at = _index(y, sample, top + i, left) + channel
            for j in range(4):
                if left + j < width:
                    store(y, at + j * step, row[j] + load(bias, channel))


@njit(inline="always")
def _scratch(size: int) -> Array:
    """Zeros that start on a line of the cache."""
    room = np.zeros(size + WIDTH, np.float32)
    return room[-room.ctypes.data // 4 % WIDTH :]


@kernel_part
def _share(features: Array, thread: int, threads: int) -> tuple[int, int]:
    """The first of a thread's tiles, and the first past them."""
    batch, height, width, _ = features.shape
    count = batch * ((height + 3) // 4) * ((width + 3) // 4)
    return count * thread // threads, count * (thread + 1) // threads


@kernel(parallel=True)
def convolve(x: Array, slopes: Array, weights: Array, bias: Array, y: Array, threads: int) -> None:
    """y = conv(prelu(x)) + bias. `weights` are `(points, y's vectors, x's channels, WIDTH)`."""
    _, vectors, inputs, _ = weights.shape
    for thread in prange(threads):
        seen = _scratch(x.shape[3] // WIDTH * _CHUNK)
        sums = _scratch(_CHUNK)
        scratch = _scratch(POINTS * WIDTH)
        start, stop = _share(x, np.int64(thread), threads)
        for first in range(start, stop, _TILES):
            tiles = range(first, min(first + _TILES, stop))
            _transform_inputs(x, slopes, tiles, seen, scratch)
            for vector in range(vectors):
                for point in range(POINTS):
                    weight = (point * vectors + vector) * inputs * WIDTH
                    for tile in range(0, tiles.stop - first, 12):
                        at = point * _POINT + tile * WIDTH
                        _over_channels(sums, at, seen, at, weights, weight, inputs)
                _write_outputs(sums, bias, vector * WIDTH, tiles, y, scratch)


@kernel(parallel=True)
def weight_gradient(x: Array, slopes: Array, dy: Array, sums: Array) -> None:
    """Adds to `sums`: for each thread, like `convolve`'s weights, with channels in eights."""
    threads, _, vectors, inputs, _ = sums.shape
    for thread in prange(threads):
        seen = _scratch(x.shape[3] // WIDTH * _CHUNK)
        pulls = _scratch(vectors * _CHUNK)
        scratch = _scratch(POINTS * WIDTH)
        thread_sums = sums[thread]
        start, stop = _share(x, np.int64(thread), threads)
        for first in range(start, stop, _TILES):
            tiles = range(first, min(first + _TILES, stop))
            _transform_inputs(x, slopes, tiles, seen, scratch)
            _transform_gradients(dy, tiles, pulls, scratch)
            for point in range(POINTS):
                for vector in range(vectors):
                    pull = vector * _CHUNK + point * _POINT
                    for channel in range(0, inputs, 8):
                        at = ((point * vectors + vector) * inputs + channel) * WIDTH
                        number = channel // WIDTH * _CHUNK + point * _POINT + channel % WIDTH
                        _over_tiles(thread_sums, at, seen, number, pulls, pull, tiles.stop - first)


@kernel(parallel=True, fastmath=True)
def through_prelu(x: Array, slopes: Array, dx: Array, sums: Array) -> None:
    """Takes `dx` back through PReLU, and adds each thread's gradient of the slopes to its `sums`.

    `x` and `dx` are `(pixels, channels)`.
    """
    threads = len(sums)
    for thread in prange(threads):
        slope_sums = np.zeros_like(slopes)
        for pixel in range(len(x) * thread // threads, len(x) * (thread + 1) // threads):
            for channel in range(len(slopes)):
                value, pull = x[pixel, channel], dx[pixel, channel]
                slope_sums[channel] += min(value, np.float32(0)) * pull
                dx[pixel, channel] = pull if value > 0 else pull * slopes[channel]
        sums[thread] = slope_sums
