"""The CPU projector for any orbit: Joseph's method, a ray through 16 planes of voxels at a time.

Each ray is stepped along the axis that it runs most nearly along, and interpolated across it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numba import prange
from torch import Tensor

from lpd.common.array_type import Array
from lpd.ct.geometry import VolumeBeam
from lpd.simd.columns import whole_registers
from lpd.simd.corners import add_to_corners, corners, prefetch, total
from lpd.simd.jit import kernel
from lpd.simd.registers import WIDTH, floor, lane_numbers, larger, smaller
from lpd.simd.threads import follow_torch_threads

Order = tuple[int, int, int]  # a volume's axes: those of the planes, their rows and their columns
_TIE_BREAKERS = np.array([1, 1 + 1.1e-9, 1 + 2.3e-9])  # A diagonal ray belongs to one axis alone.
_RAYS_AT_ONCE, _AHEAD = 2**18, 32


class ObliqueProjector:
    def __init__(self, geometry: VolumeBeam) -> None:
        self.geometry = g = geometry
        orbit = g.orbit.in_pixels(g.centre, g.pixel_size)
        lowest = orbit.cells() - (g.detector_rows - 1) / 2 * orbit.row_steps[:, None]
        # As (slice, row, column), from the first voxel.
        turn = np.array([[0, 0, 1], [0, -1, 0], [1, 0, 0]])
        self.cells = lowest @ turn + (np.array(g.image_shape) - 1) / 2
        self.rays = orbit.rays_to(lowest) @ turn
        self.row_steps = orbit.row_steps @ turn
        self.spread = 0.0 if orbit.is_parallel else 1.0
        highest = self.rays + self.spread * (g.detector_rows - 1) * self.row_steps[:, None]
        self.views = [_views_along(axis, self.rays, highest) for axis in range(3)]
        self.cell_steps = np.abs(orbit.cell_steps @ turn)

    def project(self, images: Tensor) -> Tensor:
        sinograms = images.new_zeros(len(images), *self.geometry.sinogram_shape, device="cpu")
        for image, sinogram in zip(images.cpu(), sinograms, strict=True):
            for order in self._orders(cells_along_rows=True):
                planes, inner = self._padded(image, order)
                inner.copy_(image.permute(order))
                for tables in self._traces(order, planes.numpy()):
                    _project(planes.numpy(), sinogram.numpy().ravel(), *tables)
        return sinograms.to(images.device)

    def backproject(self, sinograms: Tensor) -> Tensor:
        images = sinograms.new_zeros(len(sinograms), *self.geometry.image_shape, device="cpu")
        for sinogram, image in zip(sinograms.cpu().contiguous(), images, strict=True):
            for order in self._orders(cells_along_rows=False):
                planes, inner = self._padded(image, order)
                for tables in self._traces(order, planes.numpy()):
                    _backproject(planes.numpy(), sinogram.numpy().ravel(), *tables)
                image.permute(order).add_(inner)
        return images.to(sinograms.device)

    def _orders(self, cells_along_rows: bool) -> Iterator[Order]:
        """Neighbouring rays read quickest from one row of voxels, and write quickest to others."""
        follow_torch_threads()
        for axis, views in enumerate(self.views):
            if len(views):
                steps = self.cell_steps[views].mean(0)
                slow, fast = sorted({0, 1, 2} - {axis}, key=lambda other: steps[other])
                yield (axis, slow, fast) if cells_along_rows else (axis, fast, slow)

    @staticmethod
    def _padded(image: Tensor, order: Order) -> tuple[Tensor, Tensor]:
        """Planes of zeros, and the part of them that the image takes."""
        count, rows, columns = (image.shape[axis] for axis in order)
        # Odd sides keep the planes out of each other's cache sets.
        planes = image.new_zeros(whole_registers(count), rows + 3 | 1, columns + 3 | 1)
        return planes, planes[:count, 1 : rows + 1, 1 : columns + 1]

    def _traces(self, order: Order, planes: Array) -> Iterator[tuple[Array, ...]]:
        """Tables of a few views at a time. Those of all rays would be larger than the data."""
        g = self.geometry
        axes = list(order)
        along = self.views[order[0]]
        rays_a_view = g.detector_rows * g.detector_count
        at_once = min(max(2, _RAYS_AT_ONCE // rays_a_view), len(along))
        lines = np.empty((at_once, rays_a_view, 5), planes.dtype)
        spans = np.empty((at_once, rays_a_view, 3), np.int64)
        sides = np.array(g.image_shape)[axes]
        for first in range(0, len(along), at_once):
            views = along[first : first + at_once]
            counts = np.zeros(len(views), np.int64)
            vectors = (
                np.ascontiguousarray(each[views][..., axes])
                for each in (self.cells, self.rays, self.row_steps)
            )
            scan = views, np.array(g.sinogram_shape), sides, _TIE_BREAKERS[axes]
            _trace(lines, spans, counts, *vectors, self.spread, g.pixel_size, *scan)
            yield lines, spans, counts


def _views_along(axis: int, lowest: Array, highest: Array) -> Array:
    """The views in which some ray may run most nearly along this axis."""
    most = np.maximum(np.abs(lowest), np.abs(highest))[..., axis]
    least = np.where(lowest * highest > 0, np.minimum(np.abs(lowest), np.abs(highest)), 0)
    return np.flatnonzero((1.001 * most >= np.delete(least, axis, -1).max(-1)).any(1))


@kernel(inline="always")
def _within(start: float, slope: float, side: int, first: float, stop: float) -> Any:
    """Narrows the planes to those in which start + slope * plane lies in the padded side."""
    planes_a_pixel = 1 / (slope if abs(slope) > 1e-9 else 1e-9)
    one = -start * planes_a_pixel
    other = (side + 1 - start) * planes_a_pixel
    return max(first, min(one, other)), min(stop, max(one, other) + 1)


@kernel(parallel=True, fastmath={"nnan", "ninf", "nsz"})
def _trace(
    lines: Array,
    spans: Array,
    counts: Array,
    cells: Array,
    rays: Array,
    row_steps: Array,
    spread: float,
    pixel_size: float,
    views: Array,
    shape: Array,
    sides: Array,
    favour: Array,
) -> None:
    """Lists each view's rays that run along the first axis and meet the volume.

    A line is its row and column in plane 0, their steps, and a step's length. A span is its first
    plane, its stop, and its place in the data.
    """
    for view in prange(len(views)):
        count, up = 0, row_steps[view]
        for row in range(shape[0]):
            for cell in range(shape[2]):
                along = rays[view, cell, 0] + spread * row * up[0]
                down = rays[view, cell, 1] + spread * row * up[1]
                across = rays[view, cell, 2] + spread * row * up[2]
                if abs(along) * favour[0] <= max(abs(down) * favour[1], abs(across) * favour[2]):
                    continue
                per_plane = 1 / along
                down, across = down * per_plane, across * per_plane
                plane = cells[view, cell, 0] + row * up[0]
                top = cells[view, cell, 1] + row * up[1] - plane * down + 1
                left = cells[view, cell, 2] + row * up[2] - plane * across + 1
                first, stop = _within(top, down, sides[1], 0.0, float(sides[0]))
                first, stop = _within(left, across, sides[2], first, stop)
                if first >= stop:
                    continue
                line, span = lines[view, count], spans[view, count]
                line[0], line[1], line[2], line[3] = top, left, down, across
                line[4] = pixel_size * np.sqrt(1 + down * down + across * across)
                span[0], span[1] = int(first), int(stop)
                span[2] = (row * shape[1] + views[view]) * shape[2] + cell
                count += 1
        counts[view] = count


@kernel(inline="always")
def _crossings(planes: Array, line: Array, numbers: Any) -> Any:
    """In the planes with these `numbers`: the row and column before the ray, and the fractions."""
    row = smaller(larger(numbers * line[2] + line[0], 0), planes.shape[1] - 2)
    column = smaller(larger(numbers * line[3] + line[1], 0), planes.shape[2] - 2)
    top, left = floor(row), floor(column)
    return top, left, row - top, column - left


@kernel(inline="always")
def _look_ahead(planes: Array, lines: Array, view: int, ray: int, band: int) -> None:
    """Asks for a later ray's voxels in one plane. The CPU cannot foresee so many streams."""
    later = min(ray + _AHEAD, lines.shape[1] - 1)
    plane = band + ray % WIDTH
    at = lines.dtype.type(plane)
    pitch = planes.shape[2]
    row = np.int32(lines[view, later, 0] + at * lines[view, later, 2])
    column = np.int32(lines[view, later, 1] + at * lines[view, later, 3])
    place = (plane * planes.shape[1] + row) * pitch + column
    prefetch(planes, place)
    prefetch(planes, place + pitch)


@kernel(parallel=True)
def _project(planes: Array, data: Array, lines: Array, spans: Array, counts: Array) -> None:
    pitch = planes.shape[2]
    area = planes.shape[1] * planes.shape[2]
    for view in prange(len(counts)):
        sums = np.zeros(counts[view], planes.dtype)
        for band in range(0, len(planes), WIDTH):
            numbers = lane_numbers(planes) + band
            for ray in range(counts[view]):
                if spans[view, ray, 0] < band + WIDTH and spans[view, ray, 1] > band:
                    top, left, down, across = _crossings(planes, lines[view, ray], numbers)
                    _look_ahead(planes, lines, view, ray, band)
                    a, b, c, d = corners(planes, band * area, area, pitch, top, left)
                    upper, lower = a + across * (b - a), c + across * (d - c)
                    sums[ray] += total(upper + down * (lower - upper))
        for ray in range(counts[view]):
            data[spans[view, ray, 2]] = sums[ray] * lines[view, ray, 4]


@kernel(parallel=True)
def _backproject(planes: Array, data: Array, lines: Array, spans: Array, counts: Array) -> None:
    """Threads own planes, so the result is the same on any number of them."""
    pitch = planes.shape[2]
    area = planes.shape[1] * planes.shape[2]
    for job in prange(len(planes) // WIDTH):
        band = np.int64(job) * WIDTH
        numbers = lane_numbers(planes) + band
        for view in range(len(counts)):
            for ray in range(counts[view]):
                if spans[view, ray, 0] < band + WIDTH and spans[view, ray, 1] > band:
                    top, left, down, across = _crossings(planes, lines[view, ray], numbers)
                    value = data[spans[view, ray, 2]] * lines[view, ray, 4]
                    lower = down * value
                    upper = value - lower
                    b, d = upper * across, lower * across
                    shares = upper - b, b, lower - d, d
                    add_to_corners(planes, band * area, area, pitch, top, left, shares)
