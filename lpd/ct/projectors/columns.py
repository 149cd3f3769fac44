"""The CPU projector for upright detectors: Joseph's method, a detector column at a time.

The rays of one column share their path in x and y, on a circle, a helix or any other orbit. At each
step two columns of voxels are blended, and the result is sampled at the rays' heights.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor
from torch.nn.functional import pad

from lpd.common.array_type import Array
from lpd.ct.geometry import Orbit, VolumeBeam
from lpd.ct.geometry.orbit import length
from lpd.ct.projectors.traces import FIXED_ONE, lines_of, traces
from lpd.simd.columns import add_sampled, add_spread, blend, padded, whole_registers
from lpd.simd.jit import kernel
from lpd.simd.threads import follow_torch_threads

_BAND_ROWS, _COLUMNS_A_JOB = 16, 64
_COLUMNS_AT_ONCE = 2**14  # of the detector, over neighbouring views. Their data stay in the cache.


def has_shared_paths(orbit: Orbit) -> bool:
    """Rays that climb by over a slice a pixel would skip slices."""
    if not orbit.is_upright:
        return False
    half = orbit.row_steps * (orbit.detector_shape[0] - 1) / 2
    rays = orbit.rays_to(np.stack([orbit.middles - half, orbit.middles + half], 1))
    return bool((np.abs(rays[..., 2]) <= length(rays[..., :2])).all())


class _Pass(NamedTuple):
    """Detector columns whose path is stepped through the image's rows, or through its columns."""

    columns: Array  # their numbers among all views' columns
    traced: Array
    # The lowest ray's height, the step to the next ray's, and the change of both with each row.
    heights: Array
    # The lowest ray's slope, the step to the next ray's, and the level length of a step in mm.
    slopes: Array
    strides: Array
    image_rows: int


class ColumnProjector:
    def __init__(self, geometry: VolumeBeam) -> None:
        self.geometry = g = geometry
        self.depth = whole_registers(g.image_shape[0] + 2)
        orbit = g.orbit.in_pixels(g.centre, g.pixel_size)
        self.is_upside_down = orbit.row_steps[0, 2] < 0
        orbit = orbit.flipped(rows=self.is_upside_down)
        at_once = max(1, _COLUMNS_AT_ONCE // g.detector_count)
        self.passes = [
            step
            for first in range(0, len(g.angles), at_once)
            for step in self._passes(orbit.views(slice(first, first + at_once)), first)
        ]

    def _passes(self, orbit: Orbit, first_view: int) -> list[_Pass]:
        slices, height, width = self.geometry.image_shape
        detector_rows, count = orbit.detector_shape
        lowest = orbit.cells() - (detector_rows - 1) / 2 * orbit.row_steps[:, None]
        rays, lowest = orbit.rays_to(lowest).reshape(-1, 3), lowest.reshape(-1, 3)
        level = length(rays[:, :2])
        way = rays[:, :2] / level[:, None]
        climb = rays[:, 2] / level
        pitch = np.repeat(orbit.row_steps[:, 2], count)
        spread = 0 * pitch if orbit.is_parallel else pitch / level
        cos, sin = way[:, 1], -way[:, 0]
        is_flat, offset, slope = lines_of(cos, sin, cos * lowest[:, 0] + sin * lowest[:, 1])
        passes = []
        for flat, rows, columns in [(False, height, width), (True, width, height)]:
            traced = traces(offset, slope, rows, columns)
            chosen = np.flatnonzero((is_flat == flat) & (traced[:, 0] < traced[:, 1]))
            axis, sign = (0, 1) if flat else (1, -1)  # Rows count against y.
            # How far the path has gone past its cell: at row 0, and with each row.
            per_row = sign / way[chosen, axis]
            past = (-(rows - 1) / 2 - sign * lowest[chosen, axis]) * per_row
            heights = [
                lowest[chosen, 2] + climb[chosen] * past + (slices + 1) / 2,
                pitch[chosen] + spread[chosen] * past,
                climb[chosen] * per_row,
                spread[chosen] * per_row,
            ]
            slopes = [climb[chosen], spread[chosen], np.abs(per_row) * self.geometry.pixel_size]
            strides = np.array([width + 3, 1])[:: -1 if flat else 1] * self.depth
            tables = traced[chosen], np.stack(heights, 1), np.stack(slopes, 1)
            if len(chosen):
                passes.append(_Pass(chosen + first_view * count, *tables, strides, rows))
        return passes

    def project(self, images: Tensor) -> Tensor:
        follow_torch_threads()
        rows, views, cells = self.geometry.sinogram_shape
        sinograms = images.new_empty(len(images), rows, views, cells, device="cpu")
        slices = self.geometry.image_shape[0]
        for image, sinogram in zip(images.cpu(), sinograms, strict=True):
            volume = pad(image.permute(1, 2, 0), (1, self.depth - slices - 1, 1, 2, 1, 2))
            voxels = volume.contiguous().numpy().ravel()
            sums = np.zeros((views * cells, whole_registers(rows)), voxels.dtype)
            for step in self.passes:
                tables = step.columns, step.traced, step.heights, step.strides
                _project(voxels, sums, *tables, step.image_rows, slices, rows)
                _times_lengths(sums, step.columns, step.slopes, rows)
            sinogram.view(rows, -1).copy_(torch.from_numpy(sums[:, :rows]).T)
        return (sinograms.flip(1) if self.is_upside_down else sinograms).to(images.device)

    def backproject(self, sinograms: Tensor) -> Tensor:
        follow_torch_threads()
        slices, height, width = self.geometry.image_shape
        images = sinograms.new_empty(len(sinograms), slices, height, width, device="cpu")
        for sinogram, image in zip(sinograms.cpu(), images, strict=True):
            by_column = (sinogram.flip(0) if self.is_upside_down else sinogram).flatten(1).T
            sums = by_column.clone(memory_format=torch.contiguous_format).numpy()
            volume = image.new_zeros(height + 3, width + 3, self.depth)
            for step in self.passes:
                _times_lengths(sums, step.columns, step.slopes, len(sinogram))
                tables = step.columns, step.traced, step.heights, step.strides
                _backproject(volume.numpy().ravel(), sums, *tables, step.image_rows, slices)
            image.copy_(volume[1:-2, 1:-2, 1 : slices + 1].permute(2, 0, 1))
        return images.to(sinograms.device)


@kernel(parallel=True)
def _times_lengths(sums: Array, columns: Array, slopes: Array, rows: int) -> None:
    """Multiplies by the length of each ray's step."""
    number = sums.dtype.type
    for i in prange(len(columns)):
        values = sums[columns[i]]
        lowest, spread, level = number(slopes[i, 0]), number(slopes[i, 1]), number(slopes[i, 2])
        for row in range(rows):
            slope = lowest + spread * number(np.int32(row))
            values[row] *= level * np.sqrt(number(1) + slope * slope)


@kernel(inline="always")
def _crossing(trace: Array, heights: Array, row: int, strides: Array) -> Any:
    """Where a column of rays meets a row: the first voxel column, the second's share, heights."""
    position = trace[2] + trace[3] * row
    at = (row + 1) * strides[0] + (position >> 32) * strides[1]
    share = (position & (FIXED_ONE - 1)) / FIXED_ONE
    return at, share, heights[0] + heights[2] * row, max(heights[1] + heights[3] * row, 1e-6)


@kernel()
def _left_to_right(traced: Array, top: int) -> Array:
    """The paths that cross a band, sorted by counting, so that its voxels stay in the cache."""
    crossing = np.flatnonzero((traced[:, 0] < top + _BAND_ROWS) & (traced[:, 1] > top))
    if not len(crossing):
        return crossing
    places = np.empty_like(crossing)
    for i, path in enumerate(crossing):
        places[i] = (traced[path, 2] + traced[path, 3] * (top + _BAND_ROWS // 2)) >> 32
    places -= places.min()
    ends = np.cumsum(np.bincount(places))
    order = np.empty_like(crossing)
    for i, path in enumerate(crossing):
        ends[places[i]] -= 1
        order[ends[places[i]]] = path
    return order


@kernel(parallel=True)
def _project(
    voxels: Array,
    sums: Array,
    columns: Array,
    traced: Array,
    heights: Array,
    strides: Array,
    image_rows: int,
    slices: int,
    rows: int,
) -> None:
    for top in range(0, image_rows, _BAND_ROWS):
        order = _left_to_right(traced, top)
        for job in prange((len(order) + _COLUMNS_A_JOB - 1) // _COLUMNS_A_JOB):
            blended = np.zeros(padded(slices), voxels.dtype)
            for path in order[job * _COLUMNS_A_JOB : (job + 1) * _COLUMNS_A_JOB]:
                trace = traced[path]
                height = heights[path]
                sum_at = columns[path] * sums.shape[1]
                for row in range(max(trace[0], top), min(trace[1], top + _BAND_ROWS)):
                    at, share, start, step = _crossing(trace, height, row, strides)
                    low = int(min(max(start, 0), slices + 2))
                    high = int(min(max(start + step * (rows - 1) + 2, 0), slices + 2))
                    blend(blended, voxels, at, at + strides[1], share, 1.0, low, high)
                    add_sampled(sums, sum_at, rows, blended, slices, start, step)


@kernel(parallel=True)
def _backproject(
    voxels: Array,
    sums: Array,
    columns: Array,
    traced: Array,
    heights: Array,
    strides: Array,
    image_rows: int,
    slices: int,
) -> None:
    """Threads own rows of the image, so the result is the same on any number of them."""
    rows = sums.shape[1]
    for band in prange((image_rows + _BAND_ROWS - 1) // _BAND_ROWS):
        column = np.zeros(padded(rows), voxels.dtype)
        top = np.int64(band) * _BAND_ROWS
        for path in _left_to_right(traced, top):
            trace = traced[path]
            height = heights[path]
            values = sums[columns[path]]
            for i in range(rows):
                column[i + 1] = values[i]
            for row in range(max(trace[0], top), min(trace[1], top + _BAND_ROWS)):
                at, share, start, step = _crossing(trace, height, row, strides)
                add_spread(
                    voxels, at, at + strides[1], share, slices + 1, column, rows, start, step
                )
