"""Weighted FBP for a helix or a stack of scans (Stierstorfer et al. 2004).

The views are rebinned to parallel directions, and filtered. A voxel then takes, for each direction,
the weighted mean of the half turns that see it. Rows near the detector's edges weigh less.
"""

import math
from typing import Any

import numpy as np
import torch
from numba import prange
from torch import Tensor
from torch.nn.functional import pad

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.fbp.backprojection import needs_torch
from lpd.ct.fbp.fdk_backprojection import sampled
from lpd.ct.fbp.filters import Filter, filter_sinogram
from lpd.ct.fbp.rebinning import Rebinned, rebinned
from lpd.ct.fbp.weights import displaced_weights, is_displaced
from lpd.ct.geometry import ParallelBeam, VolumeBeam
from lpd.ct.geometry.fan import farthest_corner
from lpd.ct.geometry.orbit import centred
from lpd.simd.columns import add_sampled, blend, padded, whole_registers
from lpd.simd.jit import kernel, kernel_part
from lpd.simd.registers import WIDTH, larger, load, store
from lpd.simd.threads import follow_torch_threads

_EVEN_SHARE = 0.6  # of the rows have full weight
_FAINT, _UNSEEN = 1e-3, 1e-9  # weights
_TILE = 16


def helical_fbp(data: Tensor, geometry: VolumeBeam, filter: Filter) -> Tensor:
    require_cover(geometry)
    orbit = geometry.orbit.in_pixels((0, 0, geometry.slice_heights()[0]), geometry.pixel_size)
    half_turns = 2 if is_displaced(geometry) else 1
    if half_turns == 2:
        data = data * torch.from_numpy(displaced_weights(geometry)).to(data)
    is_upside_down = orbit.row_steps[0, 2] < 0
    is_mirrored = orbit.axis[2] < 0
    flips = [axis for axis, is_flipped in [(0, is_upside_down), (2, is_mirrored)] if is_flipped]
    views = rebinned(
        data.flip(flips) if flips else data, orbit.flipped(is_upside_down, is_mirrored)
    )
    if not len(views.directions):
        return data.new_zeros(geometry.image_shape)

    views = _filtered(views, geometry, filter)
    # Where no half turn sees a voxel, the nearest row stands in. That happens at a steep pitch.
    is_steep = seen_arc(geometry) < 2 * math.pi * half_turns
    extra = len(data) // 4 if is_steep else 0
    window = _row_weights(len(data), extra)
    filtered = views.data[torch.arange(-extra, len(data) + extra).clamp(0, len(data) - 1)]
    views = views._replace(data=filtered * torch.from_numpy(window[:, None, None]).to(data))
    views.heights[[0, 2]] -= extra * views.heights[[1, 3]]
    count = half_turns * round(math.pi / views.angle_step)
    groups = [np.flatnonzero(views.directions % count == number) for number in range(count)]
    backproject = _with_torch if needs_torch(filtered) else _with_kernel
    return backproject(views, window, groups, geometry) / count


def _filtered(views: Rebinned, geometry: VolumeBeam, filter: Filter) -> Rebinned:
    """The filtered views, with the filter's tails as far as the image's corners."""
    first, second, last = views.distances[[0, 1, -1]]
    step = second - first
    count = len(views.distances)
    reach = farthest_corner(geometry) / geometry.pixel_size
    tail = min(max(math.ceil((reach - last) / step), 0), count // 2)
    one_view = ParallelBeam((1, 1), 1, 1, count, step * geometry.pixel_size)
    settings = filter.name, filter.cutoff, (tail, tail), filter.truncated
    return views._replace(
        data=filter_sinogram(views.data, one_view, *settings),
        distances=first + step * np.arange(-tail, count + tail),
        heights=np.pad(views.heights, [(0, 0), (0, 0), (tail, tail)], "edge"),
    )


def seen_arc(geometry: VolumeBeam) -> float:
    """How far the scan turns while the least seen point on the axis is in view."""
    orbit = geometry.orbit
    low = orbit.heights.min()
    high = orbit.heights.max()
    half = orbit.seen_height / 2
    if high - low <= 2 * half:
        return float(orbit.views_seeing(np.array([(low + high) / 2]))[0] * orbit.angle_step)
    heights = np.linspace(low + half, high - half, 512)
    return float(orbit.views_seeing(heights).min() * orbit.angle_step)


def covered_heights(geometry: VolumeBeam) -> tuple[float, float]:
    """The lowest and highest point on the axis that is in view for long enough."""
    orbit = geometry.orbit
    needed = 2 * math.pi if is_displaced(geometry) else math.pi + np.ptp(geometry.fan_angles())
    count = min(max(round(needed / orbit.angle_step), 1), (len(orbit.heights) + 1) // 2)
    ordered = np.sort(orbit.heights)
    half = orbit.seen_height / 2
    return float(ordered[count - 1] - half), float(ordered[-count] + half)


def require_cover(geometry: VolumeBeam) -> None:
    needed = 360 if is_displaced(geometry) else 180
    arc = math.degrees(seen_arc(geometry) + geometry.orbit.angle_step)
    if arc < needed:
        raise LpdError(
            f"The scan rises too steeply to cover the object: the detector sees "
            f"{geometry.orbit.seen_height:.4g} mm of the axis, and a point stays in view for only "
            f"{arc:.0f} of the {needed} degrees that it needs. Check the feed, which is in mm a "
            "turn, the unit of the angles, and the detector's spacing."
        )


def _row_weights(rows: int, extra: int) -> Array:
    edge = (np.abs(centred(rows + 2 * extra)) / (rows / 2) - _EVEN_SHARE) / (1 - _EVEN_SHARE)
    weights: Array = np.cos(np.pi / 2 * edge.clip(0, 1)) ** 2 + _FAINT / np.maximum(edge, 1) ** 4
    return weights


def _places(views: Rebinned, geometry: VolumeBeam) -> tuple[Array, ...]:
    """In pixels: x and y of the voxels; each view's cosine and sine; the first cell, and a step."""
    x, y = (each / geometry.pixel_size for each in geometry.pixel_positions())
    angles = views.first_angle + views.angle_step * views.directions
    cells = np.array([views.distances[0], views.distances[1] - views.distances[0]])
    return x, y, np.cos(angles), np.sin(angles), cells


def _with_kernel(
    views: Rebinned, window: Array, groups: list[Array], geometry: VolumeBeam
) -> Tensor:
    follow_torch_threads()
    slices, height, width = geometry.image_shape
    rows = len(window)
    columns = pad(views.data.permute(1, 2, 0), (1, whole_registers(rows + 2) - rows - 1, 1, 2))
    values = columns.contiguous().numpy()
    weights = np.pad(window, (1, padded(rows) - rows - 1)).astype(values.dtype)
    volume = views.data.new_zeros(height, width, whole_registers(slices))
    order = np.concatenate(groups)
    ends = np.cumsum([0, *map(len, groups)])
    heights = np.ascontiguousarray(views.heights.transpose(1, 2, 0))
    scan = values, weights, rows, heights, order, ends
    _backproject(volume.numpy(), slices, *scan, *_places(views, geometry))
    return volume[..., :slices].permute(2, 0, 1).contiguous()


@kernel(parallel=True)
def _backproject(
    volume: Array,
    slices: int,
    views: Array,
    weights: Array,
    rows: int,
    heights: Array,
    order: Array,
    ends: Array,
    x: Array,
    y: Array,
    cos: Array,
    sin: Array,
    cells: Array,
) -> None:
    height, width, depth = volume.shape
    down, across = -(-height // _TILE), -(-width // _TILE)
    for job in prange(down * across):
        top, left = int(np.int64(job) // across * _TILE), int(np.int64(job) % across * _TILE)
        column = np.zeros(padded(rows), views.dtype)
        sums, totals = np.zeros(depth, views.dtype), np.zeros(depth, views.dtype)
        scan = views, weights, rows, heights, cos, sin, cells
        for group in range(len(ends) - 1):
            half_turns = order[ends[group] : ends[group + 1]]
            for j in range(top, min(top + _TILE, height)):
                for i in range(left, min(left + _TILE, width)):
                    _sum_half_turns(sums, totals, column, slices, x[i], y[j], half_turns, scan)
                    for z in range(0, depth, WIDTH):
                        voxel = (j * width + i) * depth + z
                        total = load(totals, z)
                        mean = load(sums, z) / larger(total, _UNSEEN)
                        store(volume, voxel, load(volume, voxel) + mean)
                        store(sums, z, total * 0)
                        store(totals, z, total * 0)


@kernel_part
def _sum_half_turns(
    sums: Array,
    totals: Array,
    column: Array,
    slices: int,
    x: float,
    y: float,
    half_turns: Array,
    scan: Any,
) -> None:
    """For the voxels at (x, y): these views' weighted values, and the total of their weights."""
    views, weights, rows, heights, cos, sin, cells = scan
    pitch, count = views.shape[2], heights.shape[1]
    per_cell = 1 / cells[1]
    for view in half_turns:
        cell = (x * cos[view] + y * sin[view] - cells[0]) * per_cell + 1
        if not 0 < cell < count + 1:
            continue
        past = y * cos[view] - x * sin[view]
        near = min(max(int(cell - 0.5), 0), count - 1)
        step = 1 / (heights[view, near, 1] + heights[view, near, 3] * past)
        start = 1 - (heights[view, near, 0] + heights[view, near, 2] * past) * step
        if step <= 0 or start >= rows + 1 or start + step * (slices - 1) <= 0:
            continue
        at = (view * views.shape[1] + int(cell)) * pitch
        blend(column, views, at, at + pitch, cell - int(cell), 1.0, 0, pitch)
        add_sampled(sums, 0, slices, column, rows, start, step)
        add_sampled(totals, 0, slices, weights, rows, start, step)


def _with_torch(
    views: Rebinned, window: Array, groups: list[Array], geometry: VolumeBeam
) -> Tensor:
    data = views.data
    x, y, cos, sin, cells = (torch.from_numpy(each).to(data) for each in _places(views, geometry))
    heights = torch.from_numpy(views.heights).to(data)
    z = torch.arange(geometry.image_shape[0])
    weights = torch.from_numpy(window).to(data)[:, None]
    volume = data.new_zeros(geometry.image_shape)
    for group in groups:
        sums = totals = torch.zeros_like(volume)
        for view in group:
            cell = (x * cos[view] + y[:, None] * sin[view] - cells[0]) / cells[1] + 1
            past = y[:, None] * cos[view] - x * sin[view]
            near = (cell - 0.5).long().clamp(0, data.shape[2] - 1)
            lowest, pitch, climb, spread = heights[:, view, near]
            row = (z.to(data)[:, None, None] - lowest - climb * past) / (pitch + spread * past) + 1
            is_inside = (cell > 0) & (cell < data.shape[2] + 1)
            sums = sums + sampled(data[:, view], row, cell)
            totals = totals + sampled(weights, row, torch.ones_like(cell)) * is_inside
        volume = volume + sums / totals.clamp(min=_UNSEEN)
    return volume
