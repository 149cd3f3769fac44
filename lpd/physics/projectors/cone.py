"""The CPU cone-beam projector: Joseph's method, a detector column at a time.

The rays of one column share their path in x and y, that of the fan beam in the mid-plane. At each
step two columns of voxels are blended, and the result is sampled at the rays' heights.
"""

from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor
from torch.nn.functional import pad

from lpd.common.array_type import Array
from lpd.physics.geometry import ConeBeam
from lpd.physics.projectors.traces import FIXED_ONE, lines, traces
from lpd.physics.simd.columns import add_sampled, add_spread, blend, padded, whole_registers
from lpd.physics.simd.jit import kernel
from lpd.physics.simd.threads import follow_torch_threads

_BAND_ROWS, _RAYS_AT_ONCE = 16, 64


class ConeProjector:
    def __init__(self, geometry: ConeBeam) -> None:
        self.geometry = g = geometry
        slices, height, width = g.image_shape
        self.depth = whole_registers(slices + 2)
        is_flat, offset, slope = lines(g.fan)
        source = np.repeat(g.fan.vectors()[:, :2] * [1, -1], g.detector_count, 0) / g.pixel_size
        sideways = np.hypot(g.source_distance + g.detector_distance, g.detector_positions())
        to_cell = np.tile(sideways, len(g.angles)) / g.pixel_size
        self.passes = []
        for flat, rows, columns in [(False, height, width), (True, width, height)]:
            rays = np.flatnonzero(is_flat == flat)
            start = source[rays, 0 if flat else 1]
            # The share of the way from source to cell, at row 0 and per row.
            rate = -np.sign(start) * np.hypot(1, slope[rays]) / to_cell[rays]
            way = np.stack([(-(rows - 1) / 2 - start) * rate, rate], 1)
            strides = np.array([width + 3, 1])[:: -1 if flat else 1] * self.depth
            traced = traces(offset[rays], slope[rays], rows, columns)
            self.passes.append((rays, traced, way, strides, rows))
        heights = g.row_positions()
        self.heights = np.array([heights[0], g.row_spacing, g.height]) / g.pixel_size
        self.step_lengths = torch.from_numpy(np.hypot(1, slope).reshape(-1, g.detector_count))
        self.climbs = torch.from_numpy(
            np.hypot(1, heights[:, None, None] / sideways) * g.pixel_size
        )

    def project(self, images: Tensor) -> Tensor:
        follow_torch_threads()
        g = self.geometry
        rows, views, cells = g.sinogram_shape
        sinograms = images.new_empty(len(images), rows, views, cells, device="cpu")
        slices = g.image_shape[0]
        for image, sinogram in zip(images.cpu(), sinograms, strict=True):
            volume = pad(image.permute(1, 2, 0), (1, self.depth - slices - 1, 1, 2, 1, 2))
            voxels = volume.contiguous().numpy().ravel()
            sums = np.zeros((views * cells, whole_registers(rows)), voxels.dtype)
            for step in self.passes:
                _project(voxels, sums, *step, self.heights, slices, rows)
            sinogram.view(rows, -1).copy_(torch.from_numpy(sums[:, :rows]).T)
        return self._times_lengths(sinograms).to(images.device)

    def backproject(self, sinograms: Tensor) -> Tensor:
        follow_torch_threads()
        slices, height, width = self.geometry.image_shape
        images = sinograms.new_empty(len(sinograms), slices, height, width, device="cpu")
        for sinogram, image in zip(sinograms.cpu(), images, strict=True):
            sums = self._times_lengths(sinogram.clone()).flatten(1).T.contiguous().numpy()
            volume = image.new_zeros(height + 3, width + 3, self.depth)
            for step in self.passes:
                _backproject(volume.numpy().ravel(), sums, *step, self.heights, slices)
            image.copy_(volume[1:-2, 1:-2, 1 : slices + 1].permute(2, 0, 1))
        return images.to(sinograms.device)

    def _times_lengths(self, sinograms: Tensor) -> Tensor:
        return sinograms.mul_(self.step_lengths.to(sinograms)).mul_(self.climbs.to(sinograms))


@kernel(inline="always")
def _crossing(
    trace: Array, way: Array, row: int, strides: Array, heights: Array, slices: int
) -> Any:
    """Where a column of rays meets a row: the first voxel column, the second's share, heights."""
    position = trace[2] + trace[3] * row
    at = (row + 1) * strides[0] + (position >> 32) * strides[1]
    along = max(way[0] + way[1] * row, 1e-6)
    share = (position & (FIXED_ONE - 1)) / FIXED_ONE
    return at, share, along * heights[0] - heights[2] + (slices + 1) / 2, along * heights[1]


@kernel()
def _left_to_right(traced: Array, top: int) -> Array:
    """The rays as they cross a band, so that its voxels stay in the cache for all views."""
    return np.argsort(traced[:, 2] + traced[:, 3] * (top + _BAND_ROWS // 2))


@kernel(parallel=True)
def _project(
    voxels: Array,
    sums: Array,
    rays: Array,
    traced: Array,
    ways: Array,
    strides: Array,
    image_rows: int,
    heights: Array,
    slices: int,
    rows: int,
) -> None:
    for top in range(0, image_rows, _BAND_ROWS):
        order = _left_to_right(traced, top)
        for group in prange((len(rays) + _RAYS_AT_ONCE - 1) // _RAYS_AT_ONCE):
            column = np.zeros(padded(slices), voxels.dtype)
            for ray in order[group * _RAYS_AT_ONCE : (group + 1) * _RAYS_AT_ONCE]:
                trace, way, own = traced[ray], ways[ray], rays[ray] * sums.shape[1]
                for row in range(max(trace[0], top), min(trace[1], top + _BAND_ROWS)):
                    at, share, start, step = _crossing(trace, way, row, strides, heights, slices)
                    blend(column, voxels, at, at + strides[1], share, 1.0, slices + 2)
                    add_sampled(sums, own, rows, column, slices, start, step)


@kernel(parallel=True)
def _backproject(
    voxels: Array,
    sums: Array,
    rays: Array,
    traced: Array,
    ways: Array,
    strides: Array,
    image_rows: int,
    heights: Array,
    slices: int,
) -> None:
    """Threads own rows of the image, so the result is the same on any number of them."""
    rows = sums.shape[1]
    for band in prange((image_rows + _BAND_ROWS - 1) // _BAND_ROWS):
        column, top = np.zeros(padded(rows), voxels.dtype), np.int64(band) * _BAND_ROWS
        for ray in _left_to_right(traced, top):
            trace, way = traced[ray], ways[ray]
            first, stop = max(trace[0], top), min(trace[1], top + _BAND_ROWS)
            if first < stop:
                values = sums[rays[ray]]
                for i in range(rows):
                    column[i + 1] = values[i]
            for row in range(first, stop):
                at, share, start, step = _crossing(trace, way, row, strides, heights, slices)
                add_spread(
                    voxels, at, at + strides[1], share, slices + 1, column, rows, start, step
                )
