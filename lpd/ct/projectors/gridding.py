"""Images' spectra on lines through their origin, and the transpose: a non-uniform FFT.

An image is padded and transformed, and the result interpolated with a Kaiser-Bessel window,
whose own transform was divided out before (O'Sullivan 1985; Beatty, Nishimura and Pauly 2005).

Spectra have a last axis of lanes: one for a single image, or `LANES` for several side by side.
"""

import math
from concurrent.futures import Executor

import numpy as np
import torch
from scipy import fft
from scipy.special import i0

from lpd.common.array_type import Array
from lpd.ct.projectors import gridding_kernels as kernels
from lpd.ct.projectors.gridding_kernels import LANES, MARGIN, PHASES, TAPS
from lpd.simd.lanes import aligned_zeros

_PADDING = 1.25
_BETA = math.pi * math.sqrt((TAPS * (1 - 0.5 / _PADDING)) ** 2 - 0.8)
_CACHED_VALUES = 2**18


class Gridding:
    """`steps` is `(lines, 2)`: from one point to the next, in cycles per row and per column.

    Pixel `shape // 2` is the origin. `factors` `(lines, points)` multiply the spectrum. A line is
    the spectrum of `period` real samples, so points past `period / 2` fold onto lower ones.
    """

    def __init__(self, shape: tuple[int, ...], steps: Array, factors: Array, period: int) -> None:
        self.shape, self.period, self.dtype = shape, period, factors.dtype
        halves = (max(math.ceil(_PADDING * side / 2), 2 * MARGIN) for side in shape)
        self.padded = rows, columns = [2 * fft.next_fast_len(half, real=True) for half in halves]
        down, across = (
            _transform((np.arange(side) - side // 2) / size)
            for side, size in zip(shape, self.padded, strict=True)
        )
        self.gains = (1 / down[:, None] / across).astype(factors.real.dtype)
        self.wrapped_rows = (np.arange(shape[0]) - shape[0] // 2) % rows
        # A real image needs half of its spectrum, and the taps that reach beyond that half.
        self.grid_shape = rows + TAPS, columns // 2 + 1 + 2 * MARGIN
        beyond = np.arange(1, MARGIN + 1)
        self.margins = np.r_[-beyond, columns // 2 + beyond] + MARGIN
        self.mirrors = np.r_[beyond, columns // 2 - beyond] + MARGIN

        self.factors, self.window = factors, _window().astype(factors.real.dtype)
        self.places = kernels.places_in_grid(steps, factors.shape[1], rows, columns)
        self.runs = kernels.runs_by_tile(self.places)
        # Per point, the bin that it folds onto. It is negative for a conjugate.
        folded = np.arange(factors.shape[1]) % period
        self.bins = np.where(folded > period // 2, folded - period, folded)
        self._points_above = np.bincount(self.places["row"].ravel(), minlength=rows).cumsum()

    def grid_of(self, images: Array, pool: Executor) -> Array:
        """The spectra of one image, or of up to `LANES`, on the padded grid."""
        lanes = lanes_for(len(images))
        grid = self._blank_grid(lanes)

        def transform(rows: slice) -> None:
            part, gains = images[:, rows], self.gains[rows]
            wide = np.zeros((lanes, len(gains), self.padded[1]), images.dtype)
            for in_image, wrapped in _halves(self.shape[1]):
                np.multiply(part[..., in_image], gains[:, in_image], wide[: len(part), :, wrapped])
            half = fft.rfft(np.moveaxis(wide, 0, -1), axis=1)
            grid[self.wrapped_rows[rows], MARGIN:-MARGIN] = half

        list(pool.map(transform, blocks(self.shape[0], lanes * self.padded[1])))
        grid[:, self.margins] = grid[:, self.mirrors].conj()
        period = fft.fft(grid[:-TAPS], axis=0, overwrite_x=True, workers=torch.get_num_threads())
        if not np.may_share_memory(period, grid):  # SciPy does not promise to work in place.
            grid[:-TAPS] = period
        grid[-TAPS:] = grid[:TAPS]
        return grid

    def sample(self, grid: Array, lines: slice) -> Array:
        """The spectra on some of the lines: `(lines, period / 2 + 1, lanes)`."""
        places, lanes = self.places[lines], grid.shape[2]
        spectra = np.zeros((len(places), self.period // 2 + 1, lanes), self.dtype)
        arrays = _real(grid), _real(spectra), self.factors[lines], places, self.bins, self.window
        if lanes == 1:
            kernels.sample_one(*arrays)
        else:
            kernels.sample_lanes(*arrays, kernels.runs_by_tile(places))
        return spectra

    def spread(self, spectra: Array, images: Array, pool: Executor) -> None:
        """Writes twice the transpose of both steps: each point stands for its negative too."""
        lanes, threads = spectra.shape[2], torch.get_num_threads()
        grid = self._blank_grid(lanes)
        spread = kernels.spread_one if lanes == 1 else kernels.spread_lanes
        arrays = _real(grid), _real(spectra), self.factors, self.places, self.bins, self.window
        # Threads own rows, so the result is the same on any number of them.
        shares = np.arange(1, threads) * self.places.size / threads
        edges = [0, *np.searchsorted(self._points_above, shares).tolist(), len(grid)]
        list(
            pool.map(
                lambda top, bottom: spread(*arrays, self.runs, top, bottom), edges[:-1], edges[1:]
            )
        )
        grid[:TAPS] += grid[-TAPS:]
        grid = fft.ifft(grid[:-TAPS], axis=0, norm="forward", overwrite_x=True, workers=threads)
        grid[:, self.mirrors] += grid[:, self.margins].conj()
        grid[:, [MARGIN, -MARGIN - 1]] *= 2  # irfft counts all other columns twice.

        def transform(rows: slice) -> None:
            half = grid[self.wrapped_rows[rows], MARGIN:-MARGIN]
            wide = fft.irfft(np.moveaxis(half, -1, 0)[: len(images)], norm="forward")
            part, gains = images[:, rows], self.gains[rows]
            for in_image, wrapped in _halves(self.shape[1]):
                np.multiply(wide[..., wrapped], gains[:, in_image], part[..., in_image])

        list(pool.map(transform, blocks(self.shape[0], lanes * self.padded[1])))

    def _blank_grid(self, lanes: int) -> Array:
        shape = *self.grid_shape, lanes
        numbers: Array = aligned_zeros(2 * math.prod(shape), self.window)
        return numbers.view(self.dtype).reshape(shape)


def lanes_for(images: int) -> int:
    return 1 if images == 1 else LANES


def blocks(count: int, values_each: int) -> list[slice]:
    """Cuts rows or lines into blocks that stay in the cache."""
    size = max(_CACHED_VALUES // values_each, 1)
    return [slice(first, first + size) for first in range(0, count, size)]


def _real(values: Array) -> Array:
    return values.view(values.real.dtype)


def _window() -> Array:
    """The taps' weights for each phase. Each stands twice, for a real and an imaginary part."""
    offsets = (np.arange(PHASES)[:, None] + 0.5) / PHASES + TAPS / 2 - 1 - np.arange(LANES)
    window = i0(_BETA * np.sqrt((1 - (2 * offsets / TAPS) ** 2).clip(0))) / i0(_BETA)
    window[:, TAPS:] = 0
    return np.repeat(window, 2)


def _transform(frequencies: Array) -> Array:
    root = np.sqrt(_BETA**2 - (np.pi * TAPS * frequencies) ** 2)
    return np.asarray(TAPS * np.sinh(root) / root / i0(_BETA))


def _halves(side: int) -> list[tuple[slice, slice]]:
    """Where each half of an axis lies, and where it goes when its middle becomes index 0."""
    middle = side // 2
    second = slice(middle, None), slice(side - middle)
    first = slice(middle), slice(-middle, None)
    return [second, first] if middle else [second]
