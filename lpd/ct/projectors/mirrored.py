"""Joseph's method on one slice, tracing each ray together with its mirror images.

Mirroring the image flips the signs of a ray's offset and slope, so all rays with the same
magnitudes share one trace through eight mirrored copies of the image.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry
from lpd.ct.projectors import mirrored_kernels as kernels
from lpd.ct.projectors.mirrored_kernels import LANES
from lpd.ct.projectors.traces import lines, traces

# Small images share a call to the kernels, as long as their mirrored copies stay in the cache.
_GROUP_PIXELS = 2**17


class _Pass(NamedTuple):
    """Traces through one image shape, and where each ray finds its sum."""

    transposed: tuple[bool, bool]  # of the images in the upper and in the lower lanes
    traces: Array
    rays: Array
    slots: Array
    lengths: Array


class MirroredProjector:
    """Results are added to the zeros that it is given."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.passes = _plan(geometry)
        rays = sum(len(step.rays) for step in self.passes)
        self.traces_per_ray = sum(len(step.traces) for step in self.passes) / max(rays, 1)

    def project(self, images: Tensor, sinograms: Tensor) -> None:
        for group, rays in self._groups(images, sinograms):
            for step in self.passes:
                upper, lower = ((group.mT if t else group).contiguous() for t in step.transposed)
                sums = np.empty((len(group), len(step.traces) * LANES), rays.dtype)
                kernels.project(upper.numpy(), lower.numpy(), step.traces, sums)
                kernels.read_rays(sums, step.rays, step.slots, step.lengths, rays)

    def backproject(self, sinograms: Tensor, images: Tensor) -> None:
        for group, rays in self._groups(images, sinograms):
            for step in self.passes:
                sums = np.zeros((len(group), len(step.traces) * LANES), rays.dtype)
                kernels.write_rays(sums, step.rays, step.slots, step.lengths, rays)
                halves = group.new_empty(2, *(group.mT if step.transposed[0] else group).shape)
                upper, lower = halves.numpy()
                kernels.backproject(upper, lower, step.traces, sums)
                for half, turn in zip(halves, step.transposed, strict=True):
                    group.add_(half.mT if turn else half)

    def _groups(self, images: Tensor, sinograms: Tensor) -> Iterator[tuple[Tensor, Array]]:
        """Views of a few images at a time, with their flattened sinograms."""
        size = max(1, _GROUP_PIXELS // math.prod(self.geometry.image_shape))
        for first in range(0, len(images), size):
            yield images[first : first + size], sinograms[first : first + size].flatten(1).numpy()


def _plan(geometry: Geometry) -> list[_Pass]:
    is_flat, offset, slope = lines(geometry)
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
            traces(offset[traced], slope[traced], rows, columns),
            rays.astype(np.uint32),
            (np.argsort(order)[groups] * LANES + lanes[rays]).astype(np.uint32),
            (np.hypot(1, slope[rays]) * geometry.pixel_size).astype(np.float32),
        )

    if height == width:
        return [plan_pass((False, True), True)]
    return [plan_pass((False, False), ~is_flat), plan_pass((True, True), is_flat)]
