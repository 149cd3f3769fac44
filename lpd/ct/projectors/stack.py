"""Joseph's method on 16 slices at once, side by side in each pixel. It needs no symmetry."""

import numpy as np
from numba import prange
from torch import Tensor

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry
from lpd.ct.projectors.traces import FIXED_ONE, lines, traces
from lpd.simd.jit import kernel
from lpd.simd.lanes import from_lanes, to_lanes
from lpd.simd.registers import WIDTH, load, store

# A band of rows stays in the cache while a group of rays crosses it.
_BAND_ROWS, _RAYS_AT_ONCE = 16, 8192


class StackedProjector:
    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        height, width = geometry.image_shape
        self.pitch = width + 3 | 1  # An even one would crowd a column into few cache sets.
        is_flat, offset, slope = lines(geometry)
        self.passes = []
        for flat, rows, columns in [(False, height, width), (True, width, height)]:
            rays = np.flatnonzero(is_flat == flat)
            traced = traces(offset[rays], slope[rays], rows, columns)
            hits = traced[:, 0] < traced[:, 1]
            lengths = np.hypot(1, slope[rays[hits]]) * geometry.pixel_size
            down, across = np.array([self.pitch, 1])[:: -1 if flat else 1] * WIDTH
            self.passes.append((rays[hits], traced[hits], lengths, down, across, rows))

    def project(self, images: Tensor, sinograms: Tensor) -> None:
        height = self.geometry.image_shape[0]
        pixels = to_lanes(images.numpy(), (height + 3, self.pitch), (1, 1))
        sums = to_lanes(sinograms[:0].numpy(), self.geometry.sinogram_shape, (0, 0))
        for step in self.passes:
            _project(pixels, sums, *step)
        from_lanes(sums, (0, 0), sinograms.numpy())

    def backproject(self, sinograms: Tensor, images: Tensor) -> None:
        height = self.geometry.image_shape[0]
        pixels = to_lanes(images[:0].numpy(), (height + 3, self.pitch), (1, 1))
        sums = to_lanes(sinograms.numpy(), self.geometry.sinogram_shape, (0, 0))
        for step in self.passes:
            _backproject(pixels, sums, *step)
        from_lanes(pixels, (1, 1), images.numpy())


@kernel(parallel=True)
def _project(
    pixels: Array,
    sums: Array,
    rays: Array,
    traced: Array,
    lengths: Array,
    down: int,
    across: int,
    rows: int,
) -> None:
    unit = pixels.dtype.type(1 / FIXED_ONE)
    for group in prange((len(rays) + _RAYS_AT_ONCE - 1) // _RAYS_AT_ONCE):
        for top in range(0, rows, _BAND_ROWS):
            for ray in range(group * _RAYS_AT_ONCE, min((group + 1) * _RAYS_AT_ONCE, len(rays))):
                first = max(traced[ray, 0], top)
                stop = min(traced[ray, 1], top + _BAND_ROWS)
                if first >= stop:
                    continue
                start, step = traced[ray, 2], traced[ray, 3]
                whole = rise = load(pixels, 0)  # the padding's zeros
                for row in range(first, stop):
                    position = start + step * row
                    at = (row + 1) * down + (position >> 32) * across
                    left = load(pixels, at)
                    fraction = pixels.dtype.type(position & (FIXED_ONE - 1))
                    whole = whole + left
                    rise = rise + (load(pixels, at + across) - left) * fraction
                at_ray = rays[ray] * WIDTH
                store(sums, at_ray, load(sums, at_ray) + (whole + rise * unit) * lengths[ray])


@kernel(parallel=True)
def _backproject(
    pixels: Array,
    sums: Array,
    rays: Array,
    traced: Array,
    lengths: Array,
    down: int,
    across: int,
    rows: int,
) -> None:
    """Threads own rows, so the result is the same on any number of them."""
    unit = pixels.dtype.type(1 / FIXED_ONE)
    for band in prange((rows + _BAND_ROWS - 1) // _BAND_ROWS):
        top = np.int64(band) * _BAND_ROWS
        for ray in range(len(rays)):
            first = max(traced[ray, 0], top)
            stop = min(traced[ray, 1], top + _BAND_ROWS)
            if first >= stop:
                continue
            start, step = traced[ray, 2], traced[ray, 3]
            whole = load(sums, rays[ray] * WIDTH) * lengths[ray]
            scaled = whole * unit
            for row in range(first, stop):
                position = start + step * row
                at = (row + 1) * down + (position >> 32) * across
                right = scaled * pixels.dtype.type(position & (FIXED_ONE - 1))
                store(pixels, at, load(pixels, at) + (whole - right))
                store(pixels, at + across, load(pixels, at + across) + right)
