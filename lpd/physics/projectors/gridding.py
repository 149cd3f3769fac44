"""An image's spectrum on lines through its origin, and the transpose: a non-uniform FFT.

The image is padded and transformed, and the result interpolated with a Kaiser-Bessel window,
whose own transform was divided out before (O'Sullivan 1985; Beatty, Nishimura and Pauly 2005).
"""

import math

import numpy as np
from scipy import fft
from scipy.special import i0

from lpd.common.array_type import Array
from lpd.physics.simd.jit import kernel
from lpd.physics.simd.registers import WIDTH, floor, lane_numbers, load, store

_PADDING, _TAPS = 1.25, 6
_BETA = math.pi * math.sqrt((_TAPS * (1 - 0.5 / _PADDING)) ** 2 - 0.8)
_PHASES = 2048  # The window is tabulated for this many places between two samples.
_MARGIN = WIDTH // 2  # A vector holds this many complex numbers, so one row of taps.
# Of a point: its first tap in the grid, and the rows of the window's table that weigh its taps.
_PLACE = np.dtype([("start", np.uint32), ("down", np.uint16), ("across", np.uint16)])


class Gridding:
    """`steps` is `(lines, 2)`: from one point to the next, in cycles per row and per column.

    Pixel `shape // 2` is the origin. `factors` `(lines, points)` multiply the spectrum.
    """

    def __init__(self, shape: tuple[int, ...], steps: Array, factors: Array) -> None:
        self.shape, self.factors = shape, factors
        halves = (max(math.ceil(_PADDING * side / 2), 2 * _MARGIN) for side in shape)
        self.padded = rows, columns = [2 * fft.next_fast_len(half, real=True) for half in halves]
        offsets = (np.arange(_PHASES)[:, None] + 0.5) / _PHASES + _TAPS / 2 - 1 - np.arange(_MARGIN)
        window = i0(_BETA * np.sqrt((1 - (2 * offsets / _TAPS) ** 2).clip(0))) / i0(_BETA)
        window[:, _TAPS:] = 0
        # Its second half conjugates, for the points in the half of the spectrum that is not kept.
        both = np.array([[1, 1], [1, -1]])[:, None, None] * window[..., None]
        self.window = both.reshape(-1, WIDTH).astype(factors.real.dtype)
        down, across = (
            _transform((np.arange(side) - side // 2) / size)
            for side, size in zip(shape, self.padded, strict=True)
        )
        self.gains = (1 / down[:, None] / across).astype(self.window.dtype)
        # A real image needs half of its spectrum, and the taps that reach beyond that half.
        self.grid_shape = rows + _TAPS, columns // 2 + 1 + 2 * _MARGIN
        self.places = _places(steps, factors.shape[1], rows, columns, self.grid_shape[1])
        beyond = np.arange(1, _MARGIN + 1)
        self.margins = np.r_[-beyond, columns // 2 + beyond] + _MARGIN
        self.mirrors = np.r_[beyond, columns // 2 - beyond] + _MARGIN

    def sample(self, image: Array) -> Array:
        wide = np.zeros((len(image), self.padded[1]), image.dtype)
        for in_image, wrapped in _halves(self.shape[1]):
            np.multiply(image[:, in_image], self.gains[:, in_image], out=wide[:, wrapped])
        half = fft.rfft(wide)
        grid = np.zeros(self.grid_shape, self.factors.dtype)
        period = grid[:-_TAPS]
        values = np.empty_like(self.factors)
        for in_image, wrapped in _halves(self.shape[0]):
            period[wrapped, _MARGIN:-_MARGIN] = half[in_image]
        grid[:, self.margins] = grid[:, self.mirrors].conj()
        period[:] = fft.fft(period, axis=0, overwrite_x=True)
        grid[-_TAPS:] = grid[:_TAPS]
        _interpolate(grid.view(image.dtype), values, self.factors, self.places, self.window)
        return values

    def spread(self, values: Array, image: Array) -> None:
        """Writes twice the transpose of `sample`: each point stands for its negative too."""
        grid = np.zeros(self.grid_shape, self.factors.dtype)
        _spread(grid.view(image.dtype), values, self.factors, self.places, self.window)
        grid[:_TAPS] += grid[-_TAPS:]
        grid = fft.ifft(grid[:-_TAPS], axis=0, norm="forward", overwrite_x=True)
        grid[:, self.mirrors] += grid[:, self.margins].conj()
        grid[:, [_MARGIN, -_MARGIN - 1]] *= 2  # irfft counts all other columns twice.
        for rows, wrapped_rows in _halves(self.shape[0]):
            wide = fft.irfft(grid[wrapped_rows, _MARGIN:-_MARGIN], norm="forward")
            for in_image, wrapped in _halves(self.shape[1]):
                np.multiply(wide[:, wrapped], self.gains[rows, in_image], out=image[rows, in_image])


def _transform(frequencies: Array) -> Array:
    root = np.sqrt(_BETA**2 - (np.pi * _TAPS * frequencies) ** 2)
    return np.asarray(_TAPS * np.sinh(root) / root / i0(_BETA))


def _halves(side: int) -> list[tuple[slice, slice]]:
    """Where each half of an axis lies, and where it goes when its middle becomes index 0."""
    middle = side // 2
    halves = [(slice(middle, None), slice(side - middle)), (slice(middle), slice(-middle, None))]
    return halves[: 1 + (middle > 0)]


@kernel()
def _places(steps: Array, points: int, rows: int, columns: int, pitch: int) -> Array:
    places = np.empty((len(steps), points), _PLACE)
    for line, point in np.ndindex(places.shape):
        y, x = steps[line, 0] * point, steps[line, 1] * point
        x -= np.rint(x)
        place = places[line, point]
        sign = -1 if x < 0 else 1
        y = sign * y * rows - (_TAPS / 2 - 1)
        x = sign * x * columns - (_TAPS / 2 - 1) + _MARGIN
        down, across = math.floor(y * _PHASES), math.floor(x * _PHASES)
        place["start"] = 2 * (down // _PHASES % rows * pitch + across // _PHASES)
        place["down"], place["across"] = down % _PHASES, across % _PHASES + (sign < 0) * _PHASES
    return places


@kernel(fastmath={"contract", "reassoc"})
def _interpolate(grid: Array, values: Array, factors: Array, places: Array, window: Array) -> None:
    pitch = grid.shape[1]
    parts = np.empty((values.shape[1], WIDTH), grid.dtype)
    for line in range(len(values)):
        for i, place in enumerate(places[line]):
            total = lane_numbers(grid) * 0
            down = window[place.down]
            for tap in range(_TAPS):
                total = total + load(grid, place.start + tap * pitch) * down[2 * tap]
            store(parts, i * WIDTH, total * load(window, place.across * WIDTH))
        for i, taps in enumerate(parts.view(values.dtype)):
            value = taps[0]
            for tap in range(1, _TAPS):
                value += taps[tap]
            values[line, i] = value * factors[line, i]


@kernel(fastmath={"contract"})
def _spread(grid: Array, values: Array, factors: Array, places: Array, window: Array) -> None:
    weights = window.ravel()
    pitch = grid.shape[1]
    is_imaginary = lane_numbers(grid) - 2 * floor(lane_numbers(grid) / 2)
    for line in range(len(values)):
        for i, place in enumerate(places[line]):
            value = values[line, i] * factors[line, i].conjugate()
            down = place.down * WIDTH
            both = (1 - is_imaginary) * value.real + is_imaginary * value.imag
            both = both * load(window, place.across * WIDTH)
            for tap in range(_TAPS):
                at = place.start + tap * pitch
                store(grid, at, load(grid, at) + both * weights[np.uint64(down + 2 * tap)])
