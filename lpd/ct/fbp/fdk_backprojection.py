"""FDK's back-projection, voxel by voxel: fast for upright detectors, for any, and on any device.

A view's matrix takes a voxel's (column, row, slice, 1) to (cell, detector row, 1) times its depth.
Cells and rows count from one zero of padding, and a view is weighted by one over the depth squared.
"""

import numpy as np
import torch
from numba import prange
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from lpd.common.array_type import Array
from lpd.ct.fbp.backprojection import needs_torch
from lpd.ct.geometry import VolumeBeam
from lpd.simd.columns import add_sampled, blend, padded, whole_registers
from lpd.simd.corners import corners
from lpd.simd.jit import kernel
from lpd.simd.registers import WIDTH, floor, lane_numbers, larger, load, smaller, store
from lpd.simd.threads import follow_torch_threads

_TILE = 16
_NEAREST = 1e-6  # A voxel beside or behind the source lands off the detector.


def backproject_volume(
    views: Tensor, geometry: VolumeBeam, gains: Array, first_cell: int
) -> Tensor:
    """`(rows, views, cells)`, from the detector's `first_cell` on, to `(slices, rows, columns)`."""
    matrices = _matrices(geometry, first_cell) / np.sqrt(gains)[:, None, None]
    slices, height, width = geometry.image_shape
    if needs_torch(views):
        return _with_torch(views, matrices, geometry.image_shape)
    follow_torch_threads()
    rows = len(views)
    if geometry.orbit.is_upright and geometry.orbit.row_steps[0, 2] > 0:
        columns = pad(views.permute(1, 2, 0), (1, whole_registers(rows + 2) - rows - 1, 1, 2))
        volume = views.new_zeros(height, width, whole_registers(slices))
        _by_columns(columns.contiguous().numpy(), rows, volume.numpy(), slices, matrices)
        return volume[..., :slices].permute(2, 0, 1).contiguous()
    frames = pad(views.transpose(0, 1), (1, 2, 1, 2)).contiguous()
    volume = views.new_zeros(slices, height, whole_registers(width))
    _by_rows(frames.numpy(), volume.numpy(), matrices)
    return volume[..., :width].contiguous()


def _matrices(geometry: VolumeBeam, first_cell: int) -> Array:
    x, y = geometry.pixel_positions()
    to_room = np.diag([geometry.pixel_size, -geometry.pixel_size, geometry.pixel_size, 1])
    to_room[:3, 3] = x[0], y[0], geometry.slice_heights()[0]
    rows, cells = geometry.detector_shape
    to_padded = np.array([[1, 0, (cells + 1) / 2 - first_cell], [0, 1, (rows + 1) / 2], [0, 0, 1]])
    matrices: Array = to_padded @ geometry.orbit.matrices @ to_room
    return matrices


@kernel(parallel=True)
def _by_columns(views: Array, rows: int, volume: Array, slices: int, matrices: Array) -> None:
    height, width, depth = volume.shape
    pitch = views.shape[2]
    last = views.shape[1] - 2
    down, across = -(-height // _TILE), -(-width // _TILE)
    for job in prange(down * across):
        top, left = int(np.int64(job) // across * _TILE), int(np.int64(job) % across * _TILE)
        column = np.zeros(padded(rows), views.dtype)
        for view in range(len(matrices)):
            cell_x, cell_y, _, cell_0 = matrices[view, 0]
            row_x, row_y, rise, row_0 = matrices[view, 1]
            deep_x, deep_y, _, deep_0 = matrices[view, 2]
            for y in range(top, min(top + _TILE, height)):
                for x in range(left, min(left + _TILE, width)):
                    nearness = 1 / (deep_x * x + deep_y * y + deep_0)
                    cell = (cell_x * x + cell_y * y + cell_0) * nearness
                    if not (0 < cell < last and nearness > 0):
                        continue
                    at = (view * views.shape[1] + int(cell)) * pitch
                    blend(column, views, at, at + pitch, cell - int(cell), nearness**2, 0, pitch)
                    start = (row_x * x + row_y * y + row_0) * nearness
                    step = rise * nearness
                    add_sampled(volume, (y * width + x) * depth, slices, column, rows, start, step)


@kernel(parallel=True)
def _by_rows(frames: Array, volume: Array, matrices: Array) -> None:
    slices, height, width = volume.shape
    _, rows, pitch = frames.shape
    layers, bands = -(-slices // _TILE), -(-height // _TILE)
    for job in prange(layers * bands):
        low, top = int(np.int64(job) // bands * _TILE), int(np.int64(job) % bands * _TILE)
        for view in range(len(matrices)):
            m = matrices[view]
            frame = view * rows * pitch
            for z in range(low, min(low + _TILE, slices)):
                for y in range(top, min(top + _TILE, height)):
                    cell_0 = m[0, 1] * y + m[0, 2] * z + m[0, 3]
                    row_0 = m[1, 1] * y + m[1, 2] * z + m[1, 3]
                    deep_0 = m[2, 1] * y + m[2, 2] * z + m[2, 3]
                    for left in range(0, width, WIDTH):
                        x = lane_numbers(volume) + left
                        at = (z * height + y) * width + left
                        nearness = 1 / larger(x * m[2, 0] + deep_0, _NEAREST)
                        cell = smaller(larger((x * m[0, 0] + cell_0) * nearness, 0), pitch - 2)
                        row = smaller(larger((x * m[1, 0] + row_0) * nearness, 0), rows - 2)
                        above, before = floor(row), floor(cell)
                        a, b, c, d = corners(frames, frame, 0, pitch, above, before)
                        upper, lower = a + (cell - before) * (b - a), c + (cell - before) * (d - c)
                        value = upper + (row - above) * (lower - upper)
                        store(volume, at, load(volume, at) + value * nearness * nearness)


def sampled(frame: Tensor, rows: Tensor, cells: Tensor) -> Tensor:
    """A frame at `(slices, rows, columns)` places, which count from one."""
    across, up = (2 * cells - 1) / frame.shape[1] - 1, (2 * rows - 1) / frame.shape[0] - 1
    grid = torch.stack(torch.broadcast_tensors(across, up), -1).clamp(-3, 3)
    values = grid_sample(frame[None, None], grid.flatten(1, 2)[None], align_corners=False)
    return values.view(grid.shape[:3])


def _with_torch(views: Tensor, matrices: Array, shape: tuple[int, ...]) -> Tensor:
    z, y, x = torch.meshgrid(*(torch.arange(side).to(views) for side in shape), indexing="ij")
    volume = views.new_zeros(shape)
    for frame, matrix in zip(views.unbind(1), matrices.tolist(), strict=True):
        cell, row, depth = (a * x + b * y + c * z + d for a, b, c, d in matrix)
        nearness = 1 / depth.clamp(min=_NEAREST)
        volume = volume + sampled(frame, row * nearness, cell * nearness) * nearness**2
    return volume
