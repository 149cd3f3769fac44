"""Random laminography: flat objects about a tilted axis. Lengths are in pixels."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d, interpolate, pad

from lpd.common.draws import Rng, log_uniform
from lpd.core.batch import Batch
from lpd.ct.data.synthetic.scanners import ScanProtocol, detected
from lpd.ct.data.synthetic.sculpting import Block
from lpd.ct.data.synthetic.solids import extruded, random_solid
from lpd.ct.forward_models import Linear
from lpd.ct.geometry import ConeBeam
from lpd.ct.ray_transform import RayTransform
from lpd.data.volume_windows import VolumeWindows

_SHAPES = ((8, 64, 64), (10, 56, 56), (14, 48, 48), (12, 72, 72))
_WIDE = 0.75  # the share of plates that are wider than the view
_WINDOWS = 0.4  # of objects, if there are volumes
_WELL_SEEN = 0.7  # A voxel is scored if it has this share of the middle one's rays.


def random_laminography(rng: Rng) -> ConeBeam:
    """Its detector sees either the whole grid, or only its middle."""
    shape = _SHAPES[rng.integers(len(_SHAPES))]
    slices, side, _ = shape
    tilt = rng.uniform(15, 55)
    width = side * (rng.uniform(0.5, 0.8) if rng.random() < _WIDE else 1.15)
    shadow_height = width * math.sin(math.radians(tilt)) + slices * math.cos(math.radians(tilt))
    detector = round(shadow_height * rng.uniform(1, 1.3)), round(width)
    views = round(side * log_uniform(rng, 0.4, 1.6))
    source = side * log_uniform(rng, 2, 8)
    return ConeBeam(shape, 1.0, views, detector, 2, source, source, tilt=tilt * rng.choice([1, -1]))


def plate_scans(
    rng: Rng, geometry: ConeBeam, count: int, windows: VolumeWindows | None, protocol: ScanProtocol
) -> Batch:
    """`count` plates and their scans. The region is what most views see."""
    truths, scans = [], []
    for _ in range(count):
        fine = _plate(rng, geometry, windows)
        truth = avg_pool3d(fine[None], 2)[0]
        rays = RayTransform(geometry.refined(2), "native")(fine).numpy()
        level = max(float(truth.flatten().quantile(0.995)), 0.05)
        truths.append(truth)
        scans.append(torch.from_numpy(detected(rng, rays, geometry, level, protocol)))
    return Batch(torch.stack(truths), torch.stack(scans), Linear(geometry), _well_seen(geometry))


def _plate(rng: Rng, geometry: ConeBeam, windows: VolumeWindows | None) -> Tensor:
    """On a grid twice as fine. It fills the grid, or is a disc with air above and below."""
    slices, side, _ = geometry.image_shape
    is_wide = geometry.detector_count < side
    air = int(rng.integers(slices // 4 + 1)) if not is_wide or rng.random() < 0.1 else 0
    shape = slices - 2 * air, side, side
    radius = side * (1.0 if is_wide else 0.48)
    if windows and rng.random() < _WINDOWS:
        window = windows.draw(rng, shape, 1.0)
        window = window if window.ndim == 3 else extruded(Block(rng, shape, radius, 1.0), window)
        voxels = torch.from_numpy(window.astype(np.float32))[None, None]
        fine = interpolate(voxels, scale_factor=2, mode="trilinear")[0, 0]
        places = torch.arange(2 * side) - (side - 0.5)
        fine *= torch.hypot(places, places[:, None]) < 2 * radius
    else:
        block = Block(rng, tuple(2 * n for n in shape), 2 * radius, 1.0)
        fine = torch.from_numpy(random_solid(block, has_ends=False))
    return pad(fine, (0, 0, 0, 0, 2 * air, 2 * air))


def _well_seen(geometry: ConeBeam) -> Tensor:
    rays = RayTransform(geometry, "native").adjoint(torch.ones(geometry.sinogram_shape))
    middle = tuple(n // 2 for n in geometry.image_shape)
    return rays > _WELL_SEEN * rays[middle]
