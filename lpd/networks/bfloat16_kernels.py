"""y = conv3x3(prelu(x)) + bias and its gradients, with bfloat16 products and float32 sums.

General libraries put channels in the vector lanes, which wastes most lanes on layers with 5 to 7
channels. Here the lanes are pixels. Each tile is staged once, with its border, PReLU and rounding.
Its rows then lie end to end, so that a tap is one offset and any width fills the vectors.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import prange

from lpd.common.array_type import Array
from lpd.simd import bfloat16 as bf
from lpd.simd.corners import prefetch
from lpd.simd.jit import kernel, kernel_part
from lpd.simd.lanes import aligned_zeros
from lpd.simd.registers import WIDTH, load, store, where_positive

_WIDEST, _TILE_PIXELS = 256, 2048
_RUN = 0, WIDTH, 2 * WIDTH, 3 * WIDTH  # the pixels that are summed at once
_MAX_OUTPUTS = 6  # that are summed at once


class Images(NamedTuple):
    """Contiguous `(batch, channels, rows, columns)`, flat, in whichever array is not empty."""

    floats: Array
    halves: Array
    batch: int
    channels: int
    rows: int
    columns: int


class _Tile(NamedTuple):
    sample: int
    top: int
    left: int
    rows: int
    columns: int
    pitch: int  # of its staged rows
    plane: int  # from one staged channel to the next


@kernel_part
def _tiling(x: Images) -> tuple[int, int, int, int]:
    """A tile's rows and columns, the number of tiles, and the size of a staged channel."""
    across = -(-x.columns // _WIDEST)
    columns = -(-x.columns // (across * WIDTH)) * WIDTH
    rows = min(_TILE_PIXELS // columns, x.rows)
    count = x.batch * -(-x.rows // rows) * -(-x.columns // columns)
    # With room for the last run. An odd number of lines keeps channels in other cache sets.
    return rows, columns, count, ((rows + 2) * (columns + 2) // 32 + 4 | 1) * 32


@kernel_part
def _tile(x: Images, number: int) -> _Tile:
    rows, columns, _, plane = _tiling(x)
    down, across = -(-x.rows // rows), -(-x.columns // columns)
    top, left = number // across % down * rows, number % across * columns
    width = min(columns, x.columns - left)
    return _Tile(
        number // across // down, top, left, min(rows, x.rows - top), width, width + 2, plane
    )


@kernel_part
def _start(x: Images, tile: _Tile, channel: int, row: int) -> int:
    return ((tile.sample * x.channels + channel) * x.rows + row) * x.columns


@kernel_part
def _read(x: Images, start: int, column: int, stop: int) -> Any:
    """From the row at `start`. Its next channel lies too far away for the CPU to foresee."""
    at, ahead = start + column, 2 * x.rows * x.columns
    if len(x.floats):
        prefetch(x.floats, at + ahead)
        return bf.load_inside(x.floats, at, column, stop)
    prefetch(x.halves, at + ahead)
    return bf.load_inside(x.halves, at, column, stop)


@kernel_part
def _write(y: Images, start: int, column: int, stop: int, values: Any) -> None:
    if len(y.floats):
        bf.store_inside(y.floats, start + column, column, stop, values)
    else:
        prefetch(y.halves, start + column + y.rows * y.columns)
        bf.store_inside(y.halves, start + column, column, stop, values)


@kernel_part
def _prelu(values: Any, slope: float) -> Any:
    return where_positive(values, values, values * slope)


@kernel_part
def _stage_pairs(x: Images, slopes: Array, tile: _Tile, words: Array) -> None:
    """Two channels to a word. An odd last one is staged twice, and its twin's weights are zero."""
    for first in range(0, x.channels, 2):
        second = min(first + 1, x.channels - 1)
        low_slope, high_slope = slopes[first], slopes[second]
        for r in range(tile.rows + 2):
            row, to = tile.top - 1 + r, first // 2 * tile.plane + r * tile.pitch
            stop = x.columns if 0 <= row < x.rows else 0
            a, b = _start(x, tile, first, row), _start(x, tile, second, row)
            for c in range(0, tile.pitch, WIDTH):
                low, high = (
                    _read(x, a, tile.left - 1 + c, stop),
                    _read(x, b, tile.left - 1 + c, stop),
                )
                bf.store_pairs(words, to + c, _prelu(low, low_slope), _prelu(high, high_slope))


@kernel_part
def _stage_inputs(x: Images, slopes: Array, tile: _Tile, halves: Array) -> None:
    for channel in range(x.channels):
        slope = slopes[channel]
        for r in range(tile.rows + 2):
            row, to = tile.top - 1 + r, channel * tile.plane + r * tile.pitch
            start, stop = _start(x, tile, channel, row), x.columns if 0 <= row < x.rows else 0
            for c in range(0, tile.pitch, WIDTH):
                values = _read(x, start, tile.left - 1 + c, stop)
                bf.store_halves(halves, to + c, _prelu(values, slope))


@kernel_part
def _stage_errors(dy: Images, tile: _Tile, halves: Array, d_bias: Array) -> None:
    """With zeros in the place of a border, and after the last row."""
    for channel in range(dy.channels):
        total, to = load(d_bias, channel * WIDTH), channel * tile.plane
        for r in range(tile.rows):
            start = _start(dy, tile, channel, tile.top + r)
            for c in range(0, tile.pitch, WIDTH):
                values = _read(dy, start, tile.left + c, tile.left + tile.columns)
                bf.store_halves(halves, to + r * tile.pitch + c, values)
                total = total + values
        for c in range(2 * WIDTH):
            halves[to + tile.rows * tile.pitch + c] = 0
        store(d_bias, channel * WIDTH, total)


@kernel_part
def _sum_outputs(
    words: Array, weights: Array, first: int, group: Any, tile: _Tile, sums: Array
) -> None:
    for pixel in range(0, tile.rows * tile.pitch - 2, len(_RUN) * WIDTH):
        held, weight = bf.no_sums(group, _RUN), first
        for pair in range(len(weights)):
            for row in range(weights.shape[1]):
                at = pair * tile.plane + row * tile.pitch + pixel
                for column in range(weights.shape[2]):  # Unrolled, it would spill registers.
                    pixels = bf.words_at(words, at + column, _RUN)
                    held = bf.add_dots(held, bf.spread_at(weights, weight, group), pixels)
                    weight += weights.shape[3]
        bf.store_sums(sums, pixel, tile.plane, held, _RUN)


@kernel()
def _convolve(words: Array, weights: Array, first: int, left: int, tile: _Tile, sums: Array) -> int:
    """Sums a few of the `left` outputs from `first` on, and says how many."""
    count = left if left <= _MAX_OUTPUTS else min(max(left - 4, 4), _MAX_OUTPUTS)
    if count == 6:
        _sum_outputs(words, weights, first, (0, 1, 2, 3, 4, 5), tile, sums)
    elif count == 5:
        _sum_outputs(words, weights, first, (0, 1, 2, 3, 4), tile, sums)
    else:
        _sum_outputs(words, weights, first, (0, 1, 2, 3), tile, sums)
    return count


@kernel()
def _correlate(inputs: Array, errors: Array, tile: _Tile, d_weight: Array) -> None:
    """Adds the nine taps' gradients, for three outputs at a time."""
    p, outputs = tile.pitch, (0, tile.plane, 2 * tile.plane)
    for triple in range(len(d_weight)):
        for channel in range(d_weight.shape[1]):
            taps = 0, 1, 2, p, p + 1, p + 2, 2 * p, 2 * p + 1, 2 * p + 2
            held = bf.no_sums(taps, outputs)
            for pixel in range(0, tile.rows * p - 2, 2 * WIDTH):
                pulls = bf.words_at(errors, 3 * triple * tile.plane + pixel, outputs)
                pixels = bf.words_at(inputs, channel * tile.plane + pixel, taps)
                held = bf.add_dots(held, pixels, pulls)
            at = (triple * d_weight.shape[1] + channel) * 2 * WIDTH
            low, high = bf.totals(held)
            store(d_weight, at, load(d_weight, at) + low)
            store(d_weight, at + WIDTH, load(d_weight, at + WIDTH) + high)


@kernel()
def _packed(taps: Array, is_transposed: bool) -> Array:
    """Words as `(input pairs, side, side, outputs)`, from `(outputs, inputs, side, side)`."""
    outputs, inputs = (taps.shape[1], len(taps)) if is_transposed else taps.shape[:2]
    side = taps.shape[2]
    words = np.zeros(((inputs + 1) // 2, side, side, outputs + 3), np.uint32)
    for o, i, row, column in np.ndindex((outputs, inputs, side, side)):
        tap = taps[i, o, 2 - row, 2 - column] if is_transposed else taps[o, i, row, column]
        words[i // 2, row, column, o] |= np.uint32(tap) << i % 2 * 16
    return words


@kernel()
def _write_outputs(
    words: Array, weights: Array, bias: Array, y: Images, tile: _Tile, sums: Array
) -> None:
    first = 0
    while first < y.channels:
        count = _convolve(words, weights, first, y.channels - first, tile, sums)
        for n in range(count):
            shift = bias[first + n]
            for r in range(tile.rows):
                start = _start(y, tile, first + n, tile.top + r)
                for c in range(0, tile.columns, WIDTH):
                    values = load(sums, n * tile.plane + r * tile.pitch + c) + shift
                    _write(y, start, tile.left + c, tile.left + tile.columns, values)
        first += count


@kernel_part
def _through_prelu(
    sums: Array, at: int, slope: float, x: Images, dx: Images, channel: int, tile: _Tile, total: Any
) -> Any:
    """Writes `dx`, and adds the slope's gradient to `total`."""
    stop = tile.left + tile.columns
    for r in range(tile.rows):
        start = _start(x, tile, channel, tile.top + r)
        for c in range(0, tile.columns, WIDTH):
            seen = _read(x, start, tile.left + c, stop)
            pull = bf.load_inside(sums, at + r * tile.pitch + c, c, tile.columns)
            total = where_positive(seen, total, total + seen * pull)
            _write(dx, start, tile.left + c, stop, where_positive(seen, pull, pull * slope))
    return total


@kernel()
def _forward_tiles(
    x: Images, slopes: Array, weights: Array, bias: Array, y: Images, tiles: Any
) -> None:
    plane = _tiling(x)[3]
    words = aligned_zeros(len(weights) * plane, weights)
    sums = aligned_zeros(_MAX_OUTPUTS * plane, bias)
    for number in range(*tiles):
        _stage_pairs(x, slopes, _tile(x, number), words)
        _write_outputs(words, weights, bias, y, _tile(x, number), sums)


@kernel()
def _mix_tiles(parts: Any, weights: Array, y: Images, tiles: Any) -> None:
    plane, ones = _tiling(y)[3], np.ones(y.channels, np.float32)
    words = aligned_zeros(len(weights) * plane, weights)
    sums = aligned_zeros(_MAX_OUTPUTS * plane, ones)
    for number in range(*tiles):
        tile = _tile(y, number)
        for n, part in enumerate(parts):
            _stage_pairs(part, ones, tile, words[n * y.channels // 2 * plane :])
        _write_outputs(words[tile.pitch + 1 :], weights, 0 * ones, y, tile, sums)


@kernel()
def _backward_tiles(
    x: Images, slopes: Array, weights: Array, dy: Images, dx: Images, gradients: Any, tiles: Any
) -> None:
    d_weight, d_bias, d_slopes = gradients
    plane, ones = _tiling(x)[3], np.ones(dy.channels, np.float32)
    words = aligned_zeros(len(weights) * plane, weights)
    sums = aligned_zeros(_MAX_OUTPUTS * plane, slopes)
    inputs = aligned_zeros(x.channels * plane, x.halves)
    errors = aligned_zeros(3 * len(d_weight) * plane, x.halves)
    for number in range(*tiles):
        tile, first = _tile(x, number), 0
        _stage_inputs(x, slopes, tile, inputs)
        _stage_errors(dy, tile, errors, d_bias)
        _correlate(inputs, errors, tile, d_weight)
        _stage_pairs(dy, ones, tile, words)
        while first < x.channels:
            count = _convolve(words, weights, first, x.channels - first, tile, sums)
            for n in range(first, first + count):
                total, at = load(d_slopes, n * WIDTH), (n - first) * plane
                store(
                    d_slopes, n * WIDTH, _through_prelu(sums, at, slopes[n], x, dx, n, tile, total)
                )
            first += count


@kernel_part
def _share(x: Images, thread: Any, threads: int) -> tuple[int, int]:
    count = _tiling(x)[2]
    return count * thread // threads, count * (thread + 1) // threads


@kernel(parallel=True)
def forward(x: Images, slopes: Array, taps: Array, bias: Array, y: Images, threads: int) -> None:
    weights = _packed(taps, False)
    for thread in prange(threads):
        _forward_tiles(x, slopes, weights, bias, y, _share(x, np.int64(thread), threads))


@kernel(parallel=True)
def mix(a: Images, b: Images, c: Images, taps: Array, y: Images, threads: int) -> None:
    weights = _packed(taps, False)
    for thread in prange(threads):
        _mix_tiles((a, b, c), weights, y, _share(y, np.int64(thread), threads))


@kernel(parallel=True)
def backward(
    x: Images,
    slopes: Array,
    taps: Array,
    dy: Images,
    dx: Images,
    d_weight: Array,
    d_bias: Array,
    d_slopes: Array,
) -> None:
    """Each thread adds to its own row of the last three."""
    weights, threads = _packed(taps, True), len(d_weight)
    for thread in prange(threads):
        gradients = d_weight[thread], d_bias[thread], d_slopes[thread]
        _backward_tiles(x, slopes, weights, dy, dx, gradients, _share(x, np.int64(thread), threads))
