"""Rays through metal, which harden and starve. Their neighbours stand in for them.

The metal is found in a rough FBP and projected. The rays that meet it are interpolated along the
detector (Kalender, Hebel and Ebersberger 1987), so no method sees what they measured. The metal is
then put back at one value, which marks it and measures nothing.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d

from lpd.common.array_type import Array
from lpd.ct.extent import shadow
from lpd.ct.fbp.reconstruction import fbp
from lpd.ct.geometry import Geometry
from lpd.ct.ray_transform import RayTransform
from lpd.ct.scans.calibration.binned import Binned
from lpd.ct.scans.geometry import reduced, with_grid
from lpd.ct.scans.sinograms.dead_cells import interpolate_over
from lpd.ct.scans.steps import Row

CONE_SIDE = 192  # of the frames in which a cone's metal is found
_SLICE_SIDE = 512
_DENSER = 5  # times the object's mean density, metal at the least
_STREAKS = 0.3  # of the metal's value, which its streaks stay under
_MARKED = 0.6  # of the level: a brighter mark would bring streaks of its own
_GRAZING = 0.05  # pixels of metal on a ray
_PLAIN_DEPTH = 4  # the line integral from which metal starves a ray


class Level(NamedTuple):
    value: float  # attenuation per mm, above which a voxel is metal
    is_auto: bool

    def metal_in(self, image: Array) -> Array:
        streaks = _STREAKS * float(image.max()) if self.is_auto else 0.0
        return image > max(self.value, streaks)


def usual_level(sinograms: list[Array], rays: Geometry) -> Level:
    """Some times the object's density, from its median ray and its shadow's width."""
    densities = []
    for sinogram in sinograms:
        matter, views = shadow(np.minimum(sinogram, _PLAIN_DEPTH))
        if matter.any():
            width = matter.sum(1).mean() * rays.detector_spacing / rays.magnification
            densities.append(np.median(sinogram[views][matter]) / (0.85 * width))
    return Level(_DENSER * float(np.median(densities)) if densities else np.inf, is_auto=True)


def is_plain(sinogram: Array, rays: Geometry) -> bool:
    """Whether a small, very dense part starves rays, within a far lighter object."""
    if np.percentile(sinogram, 99.5) < _PLAIN_DEPTH or np.median(sinogram) <= 0:
        return False
    level = usual_level([sinogram], rays)
    image, _ = _rough_slice(sinogram, rays, side=128)
    body = np.count_nonzero(image > level.value / (2 * _DENSER))
    return bool(image.max() > 2 * level.value and level.metal_in(image).sum() < 0.1 * body)


def remove_in_slice(row: Row, rays: Geometry, level: Level) -> None:
    image, grid = _rough_slice(row.values, rays, _SLICE_SIDE)
    metal = level.metal_in(image)
    if metal.any():
        every_cell = rays.replace(image_shape=grid.image_shape, pixel_size=grid.pixel_size)
        _replace(row, _lengths(metal, every_cell), grid.pixel_size, level)


class ConeMetal:
    """A cone's metal is found once, in a coarse volume, since its rays cross the slices."""

    def __init__(self, frames: Binned, rays: Geometry, level: Level) -> None:
        self.level = level
        self.factors = (frames.row_factor, frames.cell_factor)
        coarse = reduced(rays, slice(None), frames.cell_factor, frames.row_factor)
        cone = with_grid(coarse, {}, frames.values[len(frames.values) // 2], 1)
        metal = level.metal_in(fbp(torch.from_numpy(frames.values), cone).numpy())
        self.pixel_size = cone.pixel_size
        self.lengths = _lengths(metal, cone) if metal.any() else None

    def __call__(self, row: Row) -> None:
        if self.lengths is None:
            return
        count, _, coarse_cells = self.lengths.shape
        height = np.clip((row.number + 0.5) / self.factors[0] - 0.5, 0, count - 1)
        near = self.lengths[int(height) : int(height) + 2]
        if near.any():
            lengths = near[0] + height % 1 * (near[-1] - near[0])
            places = (np.arange(row.values.shape[1]) + 0.5) / self.factors[1] - 0.5
            fine = [np.interp(places, np.arange(coarse_cells), view) for view in lengths]
            _replace(row, np.array(fine, np.float32), self.pixel_size, self.level)


def _rough_slice(sinogram: Array, rays: Geometry, side: int) -> tuple[Array, Geometry]:
    factor = -(-rays.detector_count // side)
    coarse = reduced(rays, slice(None), factor)
    kept = sinogram[:, : coarse.detector_count * factor]
    binned = kept.reshape(len(sinogram), -1, factor).mean(2)
    grid = with_grid(coarse, {}, binned, 1)
    return fbp(torch.from_numpy(binned), grid).numpy(), grid


def _lengths(metal: Array, geometry: Geometry) -> Array:
    """How far each ray runs through it, in mm."""
    lengths: Array = RayTransform(geometry, "native")(torch.from_numpy(metal).float()).numpy()
    return lengths


def _replace(row: Row, lengths: Array, pixel_size: float, level: Level) -> None:
    is_hit = maximum_filter1d(lengths > _GRAZING * pixel_size, 3, axis=1)
    row.values = np.ascontiguousarray(row.values)
    interpolate_over(row.values, is_hit)
    row.values += np.float32(_MARKED * level.value) * lengths
    row.metal_rays = int(is_hit.sum())
