"""Views resampled onto a detector that suits FBP, which filters along flat rows."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from lpd.common.array_type import Array
from lpd.ct.geometry import Orbit, VectorBeam, VolumeBeam
from lpd.ct.geometry.orbit import Z, centred, dot, length, unit

_ROLLED = math.radians(3)
_LARGEST = 3  # times the detector's longer side
_RAYS_AT_ONCE = 2**20


def is_rolled(orbit: Orbit) -> bool:
    """Whether the rows leave the direction in which the source moves."""
    sines = dot(unit(orbit.cell_steps), _across_motion(orbit))
    return bool(np.abs(sines).max() > math.sin(_ROLLED))


def on_flat_detector(data: Tensor, geometry: VolumeBeam) -> tuple[Tensor, VolumeBeam]:
    """One that faces the same way, with rows along the source's motion."""
    orbit = geometry.orbit
    across = unit(np.cross(orbit.normals, _across_motion(orbit)))
    across *= np.sign(dot(across, orbit.motions))[:, None]
    return _resampled(data, geometry, across, np.cross(across, orbit.normals))


def on_upright_detector(data: Tensor, geometry: VolumeBeam) -> tuple[Tensor, VolumeBeam]:
    across = unit(geometry.orbit.motions * [1, 1, 0])
    return _resampled(data, geometry, across, np.broadcast_to(Z, across.shape))


def _across_motion(orbit: Orbit) -> Array:
    """The normal of the plane that the ray through the axis sweeps."""
    return unit(np.cross(orbit.motions, orbit.rays_to(orbit.aims[:, None])[:, 0]))


def _resampled(
    data: Tensor, geometry: VolumeBeam, across: Array, up: Array
) -> tuple[Tensor, VolumeBeam]:
    real = geometry.orbit
    steps = np.stack([real.cell_steps, real.row_steps], 1)
    pitches = [length(dot(steps, way[:, None])).mean() for way in (across, up)]
    vectors = np.hstack([real.sources, real.middles, pitches[0] * across, pitches[1] * up])
    virtual = Orbit(vectors, (1, 1), real.is_parallel)
    cells, rows, _ = virtual.projected(real.corners())
    largest = _LARGEST * max(real.detector_shape)
    sides = []
    for reach, count in zip((rows, cells), real.detector_shape, strict=True):
        half = min(np.abs(reach).max(), largest / 2)
        sides.append(count + 2 * math.ceil(half - count / 2 + 0.49))  # Pixels stay on pixels.
    virtual = Orbit(vectors, (sides[0], sides[1]), real.is_parallel)
    at_once = max(1, _RAYS_AT_ONCE // math.prod(sides))
    parts = [slice(first, first + at_once) for first in range(0, len(vectors), at_once)]
    frames = [_looked_up(data[:, part], real.views(part), virtual.views(part)) for part in parts]
    flat = VectorBeam.of(virtual, geometry.image_shape, geometry.pixel_size, geometry.centre)
    return torch.cat(frames, 1), flat


def _looked_up(data: Tensor, real: Orbit, virtual: Orbit) -> Tensor:
    """Past the real detector's edges, their values go on."""
    heights = centred(virtual.detector_shape[0])[:, None, None] * virtual.row_steps[:, None, None]
    points = (virtual.cells()[:, None] + heights).reshape(len(real.vectors), -1, 3)
    cells, rows = _on_cylinder(real, points) if real.radius else real.projected(points)[:2]
    grid = np.stack([2 * cells / real.detector_shape[1], 2 * rows / real.detector_shape[0]], -1)
    places = torch.from_numpy(grid.clip(-1, 1)).to(data).unflatten(1, virtual.detector_shape)
    frames = grid_sample(data.transpose(0, 1)[:, None], places, "bicubic", "border", False)
    return frames[:, 0].transpose(0, 1)


def _on_cylinder(orbit: Orbit, points: Array) -> tuple[Array, Array]:
    """The cells and rows that the rays through `points` reach."""
    frame = np.stack([unit(orbit.cell_steps), orbit.normals, unit(orbit.row_steps)], 2)
    rays = orbit.rays_to(points) @ frame
    start = (orbit.sources - orbit.middles + orbit.radius * orbit.normals)[:, None] @ frame
    speed, nearing = dot(rays[..., :2], rays[..., :2]), dot(rays[..., :2], start[..., :2])
    inside = orbit.radius**2 - dot(start[..., :2], start[..., :2])
    times = (np.sqrt((nearing**2 + speed * inside).clip(0)) - nearing) / speed
    aside, ahead, up = np.moveaxis(start + times[..., None] * rays, -1, 0)
    arcs = orbit.radius * np.arctan2(aside, ahead)
    return arcs / length(orbit.cell_steps)[:, None], up / length(orbit.row_steps)[:, None]
