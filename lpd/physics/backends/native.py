"""The CPU projector: Joseph's method, tracing each ray together with its mirror images.

A steep ray is `column = offset + slope * row` about the image's centre, and a flat ray is the
same in the transposed image. Mirroring the image flips the signs of offset and slope, so all
rays with the same magnitudes share one trace through eight mirrored copies of the image.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lpd.physics.backends import joseph_kernels as kernels
from lpd.physics.backends.joseph_kernels import FIXED_ONE, LANES
from lpd.physics.geometry import FanBeam, Geometry
from lpd.physics.threads import follow_torch_threads

Array = NDArray[Any]
# Small images share a call to the kernels, as long as their mirrored copies stay in the cache.
_GROUP_PIXELS = 2**17


class _Pass(NamedTuple):
    """Traces through one image shape, and where each ray finds its sum."""

    transposed: tuple[bool, bool]  # of the images in the upper and in the lower lanes
    traces: Array
    rays: Array
    slots: Array
    lengths: Array


class NativeProjector:
    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.passes = _plan(geometry)

    def project(self, images: Tensor) -> Tensor:
        follow_torch_threads()
        source = images.cpu().contiguous()
        sinograms = source.new_zeros(len(source), *self.geometry.sinogram_shape)
        for group, rays in self._groups(source, sinograms):
            for step in self.passes:
                upper, lower = ((group.mT if t else group).contiguous() for t in step.transposed)
                sums = np.empty((len(group), len(step.traces) * LANES), rays.dtype)
                kernels.project(upper.numpy(), lower.numpy(), step.traces, sums)
                kernels.read_rays(sums, step.rays, step.slots, step.lengths, rays)
        return sinograms.to(images.device)

    def backproject(self, sinograms: Tensor) -> Tensor:
        follow_torch_threads()
        source = sinograms.cpu().contiguous()
        images = source.new_zeros(len(source), *self.geometry.image_shape)
        for group, rays in self._groups(images, source):
            for step in self.passes:
                sums = np.zeros((len(group), len(step.traces) * LANES), rays.dtype)
                kernels.write_rays(sums, step.rays, step.slots, step.lengths, rays)
                halves = group.new_empty(2, *(group.mT if step.transposed[0] else group).shape)
                upper, lower = halves.numpy()
                kernels.backproject(upper, lower, step.traces, sums)
                for half, turn in zip(halves, step.transposed, strict=True):
                    group.add_(half.mT if turn else half)
        return images.to(sinograms.device)

    def _groups(self, images: Tensor, sinograms: Tensor) -> Iterator[tuple[Tensor, Array]]:
        """Views of a few images at a time, with their flattened sinograms."""
        size = max(1, _GROUP_PIXELS // math.prod(self.geometry.image_shape))
        for first in range(0, len(images), size):
            yield images[first : first + size], sinograms[first : first + size].flatten(1).numpy()


def _lines(geometry: Geometry) -> tuple[Array, Array, Array]:
    """Each ray's (is flat, offset, slope), in pixels."""
    vectors = geometry.vectors()[:, None, :] / geometry.pixel_size
    cells = np.arange(geometry.detector_count) - (geometry.detector_count - 1) / 2
    x, y = (vectors[..., 2 + i] + cells * vectors[..., 4 + i] for i in range(2))
    dx, dy = vectors[..., 0], vectors[..., 1]
    if isinstance(geometry, FanBeam):
        dx, dy = dx - x, dy - y
    x, y, dx, dy = np.broadcast_arrays(x, -y, dx, -dy)  # rows count downwards
    is_flat = np.abs(dx) > np.abs(dy)
    slope = np.where(is_flat, dy, dx) / np.where(is_flat, dx, dy)
    offset = np.where(is_flat, y - slope * x, x - slope * y)
    return is_flat.ravel(), offset.ravel(), slope.ravel()


def _plan(geometry: Geometry) -> list[_Pass]:
    is_flat, offset, slope = _lines(geometry)
    height, width = geometry.image_shape
    mirror_columns = offset < 0
    mirror_rows = (slope < 0) != mirror_columns
    lanes = (mirror_columns + 2 * mirror_rows + 4 * is_flat).astype(np.int8)
    offset, slope = np.abs(offset), np.abs(slope)

    def plan_pass(transposed: tuple[bool, bool], chosen: Array | bool) -> _Pass:
        rows, columns = (width, height) if transposed[0] else (height, width)
        hits = offset - slope * (rows - 1) / 2 < (columns + 1) / 2
        rays = np.flatnonzero(hits & chosen)
        keys = np.round(offset[rays], 5) + 1j * np.round(slope[rays], 9)
        _, leaders, groups = np.unique(keys, return_index=True, return_inverse=True)
        # In sinogram order, consecutive traces are neighbours and share cache lines.
        order = np.argsort(leaders)
        traced = rays[leaders[order]]
        return _Pass(
            transposed,
            _traces(offset[traced], slope[traced], rows, columns),
            rays.astype(np.uint32),
            (np.argsort(order)[groups] * LANES + lanes[rays]).astype(np.uint32),
            (np.hypot(1, slope[rays]) * geometry.pixel_size).astype(np.float32),
        )

    if height == width:
        return [plan_pass((False, True), True)]
    return [plan_pass((False, False), ~is_flat), plan_pass((True, True), is_flat)]


def _traces(offset: Array, slope: Array, rows: int, columns: int) -> Array:
    """Rows are clipped in the kernels' own integer arithmetic, so no index can leave the image."""
    at_row_zero = offset - slope * (rows - 1) / 2 + (columns - 1) / 2 + 1
    start = np.round(at_row_zero * FIXED_ONE).astype(np.int64)
    step = np.maximum(np.round(slope * FIXED_ONE).astype(np.int64), 1)
    first = np.clip(-(start // step), 0, rows)
    stop = np.clip(((columns + 1) * FIXED_ONE - start) // step + 1, first, rows)
    return np.stack([first, stop, start, step], axis=1)
