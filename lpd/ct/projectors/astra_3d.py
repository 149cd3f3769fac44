"""ASTRA's 3D projector, which needs CUDA. It takes a batch of parallel slices as one volume."""

import weakref
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.ct.geometry import Geometry
from lpd.ct.geometry.orbit import Orbit, orbit_in_pixels, unit
from lpd.ct.projectors.astra_calls import call_astra, handed_to_astra

LONGEST_SIDE = 16384  # of the one CUDA texture that holds all views
_MAX_SLICES = 1024  # in one call


def astra_orbit(geometry: Geometry, slices: int) -> Orbit:
    """The rays in pixels from the grid's centre, with y growing with the row as in ASTRA.

    A 2D geometry gets a detector row for each of so many `slices`.
    """
    orbit = orbit_in_pixels(geometry, slices)
    vectors = orbit.vectors * np.tile([1, -1, 1], 4)
    if orbit.is_parallel:
        vectors[:, :3] = unit(vectors[:, :3])
    return replace(orbit, vectors=vectors)


def volume_shape(geometry: Geometry, slices: int) -> tuple[int, ...]:
    return geometry.image_shape if geometry.rays_cross_slices else (slices, *geometry.image_shape)


class Astra3dProjector:
    def __init__(self, geometry: Geometry, device: torch.device) -> None:
        self.geometry, self.device = geometry, device
        self._ids: dict[int, int] = {}

    def project(self, images: Tensor) -> Tensor:
        return self._apply(images, self.geometry.sinogram_shape, transposed=False)

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._apply(sinograms, self.geometry.image_shape, transposed=True)

    def _apply(self, batch: Tensor, shape: tuple[int, ...], transposed: bool) -> Tensor:
        source = batch.to(self.device, torch.float32).contiguous()
        results = source.new_zeros(len(source), *shape)
        # Any other rays would cross from one sample into the next.
        is_stackable = not (self.geometry.is_divergent or self.geometry.rays_cross_slices)
        at_once = _MAX_SLICES if is_stackable else 1
        with handed_to_astra(self.device):
            for first in range(0, len(source), at_once):
                given, result = source[first : first + at_once], results[first : first + at_once]
                operator = self._operator(len(given), transposed)
                call_astra(operator, given.flatten(0, -3), result.flatten(0, -3))
        return (results * self.geometry.pixel_size).to(batch)

    def _operator(self, slices: int, transposed: bool) -> Any:
        """What `call_astra` applies."""
        import astra

        if slices not in self._ids:
            depth, height, width = volume_shape(self.geometry, slices)
            grid = astra.create_vol_geom(height, width, depth)
            rays = _projection_geometry(astra_orbit(self.geometry, slices))
            self._ids[slices] = astra.create_projector("cuda3d", rays, grid)
            weakref.finalize(self, astra.projector3d.delete, self._ids[slices])
        apply = astra.projector3d.direct_BP if transposed else astra.projector3d.direct_FP
        return partial(apply, self._ids[slices])


def _projection_geometry(orbit: Orbit) -> Any:
    import astra

    if orbit.radius:
        radii = np.full((len(orbit.vectors), 1), orbit.radius)
        vectors = np.hstack([orbit.vectors, radii])
        return astra.create_proj_geom("cyl_cone_vec", *orbit.detector_shape, vectors)
    kind = "parallel3d_vec" if orbit.is_parallel else "cone_vec"
    return astra.create_proj_geom(kind, *orbit.detector_shape, orbit.vectors)
