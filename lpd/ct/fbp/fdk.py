"""Feldkamp, Davis and Kress's FBP, for a flat detector whose rows follow the source's motion.

Each ray is weighted by how fast the source moves across it (Noo et al. 2002). On a circle that is
the usual cosine, and for a tilted axis it brings in the cosine of the tilt. Rays that measure the
same line share their weight as on the circle that is most like the orbit.
"""

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.ct.fbp.fdk_backprojection import backproject_volume
from lpd.ct.fbp.filters import Filter, filter_sinogram, tail_margins
from lpd.ct.geometry import Orbit, VolumeBeam
from lpd.ct.geometry.orbit import centred, dot, length, unit


def fdk(data: Tensor, geometry: VolumeBeam, filter: Filter) -> Tensor:
    orbit, plane = geometry.orbit, geometry.plane
    if orbit.is_parallel:
        speeds = length(orbit.motions)
        gains = speeds**2 / np.abs(dot(orbit.cell_steps, orbit.motions))
    else:
        data = data * _speeds_across_rays(orbit, np.cos(plane.fan_angles()), data)
        gains = 1 / (_depths(orbit) * length(orbit.cell_steps))
    gains = gains * plane.detector_spacing / plane.magnification  # which the filter divides by
    margins = tail_margins(plane)
    views = filter_sinogram(data, plane, filter.name, filter.cutoff, margins, filter.truncated)
    return backproject_volume(views, geometry, gains, first_cell=-margins[0])


def _depths(orbit: Orbit) -> Array:
    return dot(orbit.middles - orbit.sources, orbit.normals)


def _speeds_across_rays(orbit: Orbit, divisors: Array, like: Tensor) -> Tensor:
    """`(rows, views, cells)`, or with one view if all are alike. Each cell has its divisor."""
    across = unit(orbit.cell_steps)
    up = np.cross(orbit.normals, across)
    to_middle = orbit.middles - orbit.sources
    vectors = to_middle, orbit.cell_steps, orbit.row_steps, orbit.motions
    local = np.stack([[dot(each, way) for way in (across, up, orbit.normals)] for each in vectors])
    if np.ptp(local, axis=-1).max() < 1e-7 * np.abs(local).max():
        local = local[..., :1]
    middle, cell_step, row_step, motion = local[..., None]
    rows, cells = (centred(count) for count in orbit.detector_shape)
    aside = middle[0] + cell_step[0] * cells
    depth = middle[2]
    heights = middle[1] + row_step[1] * rows[:, None, None]
    parts = (
        np.abs(motion[0] * depth - motion[2] * aside) / divisors,
        np.hypot(aside, depth),
        heights,
    )
    speeds, level, high = (torch.from_numpy(part).to(like) for part in parts)
    return speeds / torch.hypot(level, high)
