"""Our GPU projector, for any geometry, with its exact transpose."""

import math
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry
from lpd.ct.geometry.orbit import dot, length, orbit_in_pixels, unit
from lpd.ct.projectors.triton_kernel import trace

IS_INTERPRETED = not isinstance(trace, triton.JITFunction)
# The rays and planes that a program takes at once. The interpreter is NumPy, and wants many.
GPU_TILE, _INTERPRETED_TILE = (32, 8), (2048, 16)
_FIXED_ONE = 2.0**60


class TritonProjector:
    def __init__(self, geometry: Geometry, device: torch.device) -> None:
        self.geometry, self.device = geometry, device
        self.tile = _INTERPRETED_TILE if IS_INTERPRETED else GPU_TILE
        table = torch.from_numpy(_view_table(geometry))
        self.tables = {kind: table.to(device, kind) for kind in (torch.float32, torch.float64)}

    def project(self, images: Tensor) -> Tensor:
        source = self._here(images)
        sinograms = source.new_empty(len(source), *self.geometry.sinogram_shape)
        self.launch(source, sinograms, transposed=False)
        return sinograms.to(images.device)

    def backproject(self, sinograms: Tensor) -> Tensor:
        source = self._here(sinograms)
        if torch.are_deterministic_algorithms_enabled():
            return self._backprojected_in_integers(source).to(sinograms.device)
        images = source.new_zeros(len(source), *self.geometry.image_shape)
        self.launch(images, source, transposed=True)
        return images.to(sinograms.device)

    def _backprojected_in_integers(self, sinograms: Tensor) -> Tensor:
        """Rays add to a voxel in any order, on which a sum of integers does not depend."""
        totals = sinograms.abs().sum(tuple(range(1, sinograms.ndim)), keepdim=True)
        # No voxel gets more than twice this.
        bounds = (totals * self.geometry.pixel_size).clamp(min=torch.finfo(totals.dtype).tiny)
        sums = sinograms.new_zeros(len(sinograms), *self.geometry.image_shape, dtype=torch.int64)
        self.launch(sums, sinograms / bounds * _FIXED_ONE, transposed=True)
        return sums.to(sinograms.dtype).div_(_FIXED_ONE).mul_(bounds)

    def _here(self, batch: Tensor) -> Tensor:
        """Only within a sample must it be contiguous, so a network's channel needs no copy."""
        batch = batch.to(self.device)
        return batch if batch[:1].is_contiguous() else batch.contiguous()

    def launch(self, images: Tensor, sinograms: Tensor, transposed: bool) -> None:
        g = self.geometry
        programs = len(images) * math.ceil(math.prod(g.sinogram_shape) / self.tile[0])
        shapes = *(1, *g.sinogram_shape)[-3:], *(1, *g.image_shape)[-3:]
        tensors = images, sinograms, self.tables[sinograms.dtype]
        with torch.cuda.device_of(images):
            trace[(programs,)](
                *tensors,
                images.stride(0),
                sinograms.stride(0),
                *shapes,
                **self.constants(transposed),
            )

    def constants(self, transposed: bool) -> dict[str, Any]:
        """What the kernel is compiled for."""
        g = self.geometry
        largest = max(math.prod(g.image_shape), math.prod(g.sinogram_shape) + self.tile[0])
        return {
            "TRANSPOSED": transposed,
            "FLAT": not g.is_volume,
            "CURVED": g.is_curved,
            "INDEX": tl.int32 if largest < 2**31 else tl.int64,
            "RAYS": self.tile[0],
            "PLANES": self.tile[1],
        }


def _view_table(geometry: Geometry) -> Array:
    """A row for each view, as `triton_kernel` reads it.

    Rays are placed by a detector that is shrunk towards the source, or slid along parallel rays,
    until it meets the grid. A far source or detector would cost float32 its precision.
    """
    orbit = orbit_in_pixels(geometry, slices=1)
    middles, across, normals = orbit.middles, orbit.cell_steps, orbit.normals
    zeros = np.zeros(len(middles))
    radii = first_turns = turns = zeros
    if geometry.is_curved:
        radii = zeros + orbit.radius
        if not geometry.is_volume:  # A fan's vectors give its offset along the tangent.
            radii = dot(middles - orbit.sources, normals)
            middles = orbit.sources + radii[:, None] * normals
            first_turns = dot(orbit.middles - middles, unit(across)) / radii
        turns, across = length(across) / radii, radii[:, None] * unit(across)
    directions = orbit.directions if orbit.is_parallel else middles - orbit.sources
    back = dot(middles, directions) / dot(directions, directions)
    spread = zeros + (not orbit.is_parallel)
    points = middles - back[:, None] * directions
    vectors = np.stack([points, directions, across, orbit.row_steps, radii[:, None] * normals], 1)
    vectors = vectors[..., ::-1] * [1, -1, 1]  # as (slice, row, column)
    vectors[:, 0] += (np.array((1, *geometry.image_shape)[-3:]) - 1) / 2
    numbers = [1 - spread * back, spread, first_turns, turns, zeros + geometry.pixel_size]
    return np.column_stack([vectors.reshape(-1, 15), *numbers])
