"""The interpolation between a grid of frequencies and points on lines, and its transpose.

Complex numbers come as pairs of real ones. For one image, a vector holds a row of taps. For
several, it holds one frequency of them all, which takes half the time for each.
"""

import math
from typing import Any

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from lpd.common.array_type import Array
from lpd.simd.jit import kernel, kernel_part
from lpd.simd.registers import WIDTH, floor, lane_numbers, load, store, swap_pairs

TAPS = 6
PHASES = 2048  # The window is tabulated for this many places between two samples.
LANES = MARGIN = WIDTH // 2  # A vector holds this many complex numbers.
# Of a point: its first tap in the grid, and its phases. Only half of the grid is kept, so a point
# in the other half is mirrored through the origin, and conjugated.
_PLACE = np.dtype(
    [("row", np.uint16), ("column", np.uint16), ("down", np.uint16), ("across", np.int16)]
)
_RUN, _TILE = 128, 8  # points, and the side in samples


@kernel()
def places_in_grid(steps: Array, points: int, rows: int, columns: int) -> Array:
    """`across` is negative for a mirrored point, with its bits inverted."""
    places = np.empty((len(steps), points), _PLACE)
    for line, point in np.ndindex(places.shape):
        y, x = steps[line, 0] * point, steps[line, 1] * point
        x -= np.rint(x)
        sign = -1 if x < 0 else 1
        down = math.floor((sign * y * rows - (TAPS / 2 - 1)) * PHASES)
        across = math.floor((sign * x * columns - (TAPS / 2 - 1) + MARGIN) * PHASES)
        place = places[line, point]
        place["row"], place["column"] = down // PHASES % rows, across // PHASES
        place["down"] = down % PHASES
        place["across"] = across % PHASES if sign > 0 else ~(across % PHASES)
    return places


def runs_by_tile(places: Array) -> Array:
    """`(runs, 3)`: a line, and the start and stop of some of its points.

    Runs in one tile of the grid come together, so that it is fetched from memory once.
    """
    lines, starts = np.mgrid[: len(places), : places.shape[1] : _RUN].reshape(2, -1)
    stops = np.minimum(starts + _RUN, places.shape[1])
    middles = places[lines, (starts + stops) // 2]
    order = np.lexsort((middles["column"] // _TILE, middles["row"] // _TILE))
    return np.stack([lines, starts, stops], 1)[order]


@kernel_part
def _first_tap(grid: Array, place: Any) -> int:
    first: int = (np.int64(place.row) * grid.shape[1] + place.column) * grid.shape[2]
    return first


@kernel_part
def _across(place: Any) -> int:
    """Where the window has the weights along a row."""
    phase: int = max(place.across, ~place.across)
    return phase * WIDTH


@kernel_part
def _weight(window: Array, first: int, tap: int) -> Any:
    return window[np.uint64(first + 2 * tap)]


@kernel_part
def _signs(like: Array) -> Any:
    """1 for each real part, and -1 for each imaginary one."""
    return 1 - 2 * (lane_numbers(like) - 2 * floor(lane_numbers(like) / 2))


@kernel_part
def _times(values: Any, factor: Any, signs: Any) -> Any:
    return values * factor.real - swap_pairs(values) * signs * factor.imag


@kernel(fastmath={"contract", "reassoc"})
def sample_one(
    grid: Array, spectra: Array, factors: Array, places: Array, bins: Array, window: Array
) -> None:
    pitch = grid.shape[1] * 2
    parts = np.empty((len(bins), WIDTH), grid.dtype)
    for line in range(len(places)):
        for point, place in enumerate(places[line]):
            first, total = _first_tap(grid, place), lane_numbers(grid) * 0
            for tap in range(TAPS):
                row = load(grid, first + tap * pitch)
                total = total + row * _weight(window, place.down * WIDTH, tap)
            store(parts, point * WIDTH, total * load(window, _across(place)))
        spectrum = spectra[line].view(factors.dtype)
        for point, taps in enumerate(parts.view(factors.dtype)):
            value = taps[0]
            for tap in range(1, TAPS):
                value += taps[tap]
            value = value.conjugate() if places[line, point].across < 0 else value
            value *= factors[line, point]
            spectrum[abs(bins[point]), 0] += value.conjugate() if bins[point] < 0 else value


@kernel(fastmath={"contract"})
def sample_lanes(
    grid: Array,
    spectra: Array,
    factors: Array,
    places: Array,
    bins: Array,
    window: Array,
    runs: Array,
) -> None:
    signs = _signs(grid)
    for line, start, stop in runs:
        for point in range(start, stop):
            place = places[line, point]
            values = _sum_of_taps(grid, place, window)
            values = values * signs if place.across < 0 else values
            values = _times(values, factors[line, point], signs)
            values = values * signs if bins[point] < 0 else values
            at = (line * spectra.shape[1] + abs(bins[point])) * WIDTH
            store(spectra, at, load(spectra, at) + values)


@kernel_part
def _sum_of_taps(grid: Array, place: Any, window: Array) -> Any:
    first, across = _first_tap(grid, place), _across(place)
    total = lane_numbers(grid) * 0
    for tap in range(TAPS):
        at = first + tap * grid.shape[1] * WIDTH
        row = load(grid, at) * _weight(window, across, 0)
        for column in range(1, TAPS):
            row = row + load(grid, at + column * WIDTH) * _weight(window, across, column)
        total = total + row * _weight(window, place.down * WIDTH, tap)
    return total


@kernel(fastmath={"contract"})
def spread_one(
    grid: Array,
    spectra: Array,
    factors: Array,
    places: Array,
    bins: Array,
    window: Array,
    runs: Array,
    top: int,
    bottom: int,
) -> None:
    """Adds to the grid's rows from `top` to `bottom`."""
    pitch, is_real = grid.shape[1] * 2, (1 + _signs(grid)) / 2
    numbers = spectra.view(factors.dtype)
    for line, start, stop in runs:
        for point in range(start, stop):
            place = places[line, point]
            if not top - TAPS < place.row < bottom:
                continue
            value = numbers[line, abs(bins[point]), 0]
            value = value.conjugate() if bins[point] < 0 else value
            value *= factors[line, point].conjugate()
            value = value.conjugate() if place.across < 0 else value
            both = is_real * value.real + (1 - is_real) * value.imag
            row, first = both * load(window, _across(place)), _first_tap(grid, place)
            for tap in range(TAPS):
                if top <= place.row + tap < bottom:
                    at = first + tap * pitch
                    store(grid, at, load(grid, at) + row * _weight(window, place.down * WIDTH, tap))


@kernel(fastmath={"contract"})
def spread_lanes(
    grid: Array,
    spectra: Array,
    factors: Array,
    places: Array,
    bins: Array,
    window: Array,
    runs: Array,
    top: int,
    bottom: int,
) -> None:
    """Adds to the grid's rows from `top` to `bottom`."""
    signs = _signs(grid)
    for line, start, stop in runs:
        for point in range(start, stop):
            place = places[line, point]
            if not top - TAPS < place.row < bottom:
                continue
            values = load(spectra, (line * spectra.shape[1] + abs(bins[point])) * WIDTH)
            values = values * signs if bins[point] < 0 else values
            values = _times(values, factors[line, point].conjugate(), signs)
            values = values * signs if place.across < 0 else values
            _add_to_taps(grid, values, place, window, top, bottom)


@kernel_part
def _add_to_taps(
    grid: Array, values: Any, place: Any, window: Array, top: int, bottom: int
) -> None:
    first, across = _first_tap(grid, place), _across(place)
    # Read before any store, which might change them for all that the compiler knows.
    weights = _weights(window, across)
    for tap in range(TAPS):
        if top <= place.row + tap < bottom:
            row = values * _weight(window, place.down * WIDTH, tap)
            for column in range(TAPS):
                at = first + (tap * grid.shape[1] + column) * WIDTH
                store(grid, at, load(grid, at) + row * weights[column])


@kernel_part
def _weights(window: Array, first: int) -> Any:
    return to_fixed_tuple(window[first : first + 2 * TAPS : 2], TAPS)  # type: ignore[call-arg]
