"""FBP's back-projection, pixel by pixel: for one slice or a stack, on any device.

Views have one zero cell before them and two after. A view's map is (a, b, c, d, centre):
cell = (a x + b y) / (1 + c x + d y) + centre, whose denominator is the relative depth.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor
from torch.nn.functional import pad

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry
from lpd.simd.jit import kernel
from lpd.simd.lanes import aligned_zeros, to_lanes
from lpd.simd.registers import WIDTH, floor, lane_numbers, larger, load, smaller, store
from lpd.simd.threads import follow_torch_threads

_TILE_ROWS, _TILE_COLUMNS, _VIEWS_AT_ONCE = 64, 32, 8


class Layout(NamedTuple):
    x: Array
    y: Array
    maps: Array


def layout(geometry: Geometry, first_position: float, spacing: float) -> Layout:
    """Where each pixel falls in views that are sampled on a flat detector from `first_position`."""
    x, y = geometry.pixel_positions()
    maps = geometry.detector_map() / [spacing, spacing, 1, 1, spacing]
    maps[:, 4] += 1 - first_position / spacing
    return Layout(x, y, maps)


def backproject(views: Tensor, where: Layout) -> Tensor:
    """`(slices, angles, cells)` to `(slices, rows, columns)`."""
    if needs_torch(views):
        return _backproject_with_torch(pad(views, (1, 2)), where)
    follow_torch_threads()
    images = views.new_zeros(len(views), len(where.y), len(where.x))
    arrays = [array.astype(images.numpy().dtype) for array in where]
    for part, out in zip(views.split(WIDTH), images.split(WIDTH), strict=True):
        if len(part) == 1:
            _backproject_slice(pad(part[0], (1, 2)).numpy(), out[0].numpy(), *arrays)
            continue
        count, cells = part.shape[1:]
        # Views that are all zero fill up the last group.
        lanes = to_lanes(part.numpy(), (count + _VIEWS_AT_ONCE, cells + 3), (0, 1))
        _backproject_stack(lanes, out.numpy(), *arrays)
    return images


def needs_torch(views: Tensor) -> bool:
    return views.requires_grad or views.device.type != "cpu"


@kernel(parallel=True, fastmath={"contract"})
def _backproject_slice(views: Array, image: Array, x: Array, y: Array, maps: Array) -> None:
    zero = x.dtype.type(0)
    one = x.dtype.type(1)
    last = x.dtype.type(views.shape[1] - 2)
    for row in prange(len(y)):
        cells = np.empty(len(x), np.uint32)
        left, right = np.empty_like(x), np.empty_like(x)
        for view in range(len(views)):
            a, b, c, d, centre = maps[view]
            along = b * y[row]
            deep = one + d * y[row]
            # Two loops, so that the arithmetic is vectorised although the look-ups are not.
            for i in range(len(x)):
                nearness = one / (deep + c * x[i])
                cell = min(max((a * x[i] + along) * nearness + centre, zero), last)
                cells[i] = np.int32(cell)
                right[i] = (cell - np.floor(cell)) * nearness * nearness
                left[i] = nearness * nearness - right[i]
            for i in range(len(x)):
                below = cells[i]
                above = np.uint32(cells[i] + 1)
                image[row, i] += left[i] * views[view, below] + right[i] * views[view, above]


@kernel(parallel=True, fastmath={"contract"})
def _backproject_stack(views: Array, images: Array, x: Array, y: Array, maps: Array) -> None:
    down, across = -(-len(y) // _TILE_ROWS), -(-len(x) // _TILE_COLUMNS)
    for job in prange(down * across):
        top, left = np.int64(job) // across * _TILE_ROWS, np.int64(job) % across * _TILE_COLUMNS
        _backproject_tile(views, images, x, y, maps, top, left)


@kernel(fastmath={"contract"})
def _backproject_tile(
    views: Array, images: Array, x: Array, y: Array, maps: Array, top: int, left: int
) -> None:
    rows, columns = min(_TILE_ROWS, len(y) - top), min(_TILE_COLUMNS, len(x) - left)
    own_x = np.full(_TILE_COLUMNS, x[left])
    own_x[:columns] = x[left : left + columns]
    tile = aligned_zeros(_TILE_ROWS * _TILE_COLUMNS * WIDTH, x)
    cells = np.empty(_VIEWS_AT_ONCE * _TILE_COLUMNS, x.dtype)
    below, above = np.empty_like(cells), np.empty_like(cells)
    starts = np.empty(len(cells), np.uint32)
    pitch, last = views.shape[1] * WIDTH, views.shape[1] - 2
    for first in range(0, len(maps), _VIEWS_AT_ONCE):
        for row in range(rows):
            for k in range(_VIEWS_AT_ONCE):
                view = min(first + k, len(maps) - 1)
                height = y[top + row]
                for i in range(0, _TILE_COLUMNS, WIDTH):
                    xs = load(own_x, i)
                    at = k * _TILE_COLUMNS + i
                    nearness = 1 / (xs * maps[view, 2] + (1 + maps[view, 3] * height))
                    cell = (xs * maps[view, 0] + maps[view, 1] * height) * nearness + maps[view, 4]
                    cell = smaller(larger(cell, 0), last)
                    whole = floor(cell)
                    weight = nearness * nearness
                    store(cells, at, whole * WIDTH + k * pitch)
                    store(above, at, (cell - whole) * weight)
                    store(below, at, weight - (cell - whole) * weight)
            for i in range(len(cells)):
                starts[i] = np.int32(cells[i])
            for i in range(columns):
                voxel = (row * _TILE_COLUMNS + i) * WIDTH
                one = load(tile, voxel)
                other = lane_numbers(tile) * 0
                for k in range(_VIEWS_AT_ONCE):
                    entry = np.uint64(k * _TILE_COLUMNS + i)
                    start = first * pitch + np.int64(starts[entry])
                    one = one + load(views, start) * below[entry]
                    other = other + load(views, start + WIDTH) * above[entry]
                store(tile, voxel, one + other)
    for lane in range(len(images)):
        for row in range(rows):
            for i in range(columns):
                images[lane, top + row, left + i] = tile[(row * _TILE_COLUMNS + i) * WIDTH + lane]


def _cells_in_torch(maps: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    a, b, c, d, centre = maps.T[..., None, None]
    nearness = 1 / (1 + c * x + d * y[:, None])
    return (a * x + b * y[:, None]) * nearness + centre, nearness


def _backproject_with_torch(views: Tensor, where: Layout) -> Tensor:
    x, y, maps = (torch.from_numpy(array).to(views) for array in where)
    images = views.new_zeros(len(views), len(y), len(x))
    at_once = max(1, 2**23 // images.numel())
    for chunk in torch.arange(len(maps), device=views.device).split(at_once):
        cell, nearness = _cells_in_torch(maps[chunk], x, y)
        cell = cell.clamp(0, views.shape[-1] - 2)
        view = chunk[:, None, None]
        below = cell.long()
        values = torch.lerp(views[:, view, below], views[:, view, below + 1], cell - below)
        images = images + (values * nearness**2).sum(1)
    return images
