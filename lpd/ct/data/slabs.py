"""Random scans of a few neighbouring slices: stacks and cones. Lengths are in pixels."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d, interpolate

from lpd.common.array_type import Array
from lpd.common.draws import Rng, log_uniform
from lpd.core.batch import Batch
from lpd.ct.data.synthetic.hardships import with_both_signs
from lpd.ct.data.synthetic.objects import medium
from lpd.ct.data.synthetic.scanners import (
    BOTH_SIGNS,
    MICRO,
    ScanProtocol,
    detected,
    random_geometry,
)
from lpd.ct.data.synthetic.sculpting import Block
from lpd.ct.data.synthetic.solids import contained, extruded, random_solid
from lpd.ct.forward_models import Linear
from lpd.ct.geometry import ConeBeam, Geometry
from lpd.ct.ray_transform import RayTransform
from lpd.data.volume_windows import VolumeWindows

# A slab costs about as much as two slices of 128 pixels, so the wider it is, the thinner.
_VOXELS, _MAX_SLICES = 2**15, 14
_STACK_SIDES = (48, 48, 52, 56, 56, 64, 64, 64, 72, 80, 96)
_CONE_SHAPES = ((16, 48), (18, 48), (22, 48), (32, 32))  # slices, side
_CONES, _THICK = 0.5, 0.2  # shares of slabs, and of stacks
_WINDOWS = 0.36  # of objects, if there are volumes
_IN_MEDIUM = 0.6  # of objects that the detector cuts off
_IDEAL = {"stack": 0.1, "cone": 0.6}  # sharp edges and one ray a cell, as in most simulations


def random_stack(rng: Rng, protocol: ScanProtocol = MICRO) -> Geometry:
    plane = random_geometry(rng, int(rng.choice(_STACK_SIDES)), protocol)
    slices = min(round(_VOXELS / math.prod(plane.image_shape)), _MAX_SLICES)
    return plane.stacked(slices, log_uniform(rng, 0.5, 4) if rng.random() < _THICK else 1.0)


def random_slab(rng: Rng, protocol: ScanProtocol = MICRO) -> Geometry:
    return _random_cone(rng, protocol) if rng.random() < _CONES else random_stack(rng, protocol)


def _random_cone(rng: Rng, protocol: ScanProtocol) -> ConeBeam:
    """A cone whose detector sees the whole volume, or so little that no ray leaves it."""
    slices, side = _CONE_SHAPES[rng.integers(len(_CONE_SHAPES))]
    fan = random_geometry(rng, side, protocol._replace(fans=1, smaller=0))
    source = side * log_uniform(rng, 1.0, 5)
    cell = fan.cell_in_pixels
    depth = side / 2 / source
    height = slices / (1 + depth if rng.random() < 0.5 else 1 - rng.uniform(0, depth))
    shape = slices, fan.image_shape[0], fan.image_shape[1]
    detector = int(height / cell), fan.detector_count
    return ConeBeam(shape, 1.0, fan.angles, detector, 2 * cell, source, source, fan.detector_offset)


def slab_scans(
    rng: Rng, geometry: Geometry, count: int, windows: VolumeWindows | None, protocol: ScanProtocol
) -> Batch:
    """`count` objects and their scans. The region is what the detector sees on the axis."""
    pairs = [_scan(rng, geometry, windows, protocol) for _ in range(count)]
    truth, data = (torch.stack(each) for each in zip(*pairs, strict=True))
    region = torch.ones(geometry.image_shape, dtype=torch.bool)
    if _is_cut_off(geometry):
        region &= torch.from_numpy(geometry.field_of_view())
    unseen = max(round((len(region) - _seen_slices(geometry)) / 2), 0)
    region[:unseen] = region[len(region) - unseen :] = False
    return Batch(truth, data, Linear(geometry), None if region.all() else region)


def _is_cut_off(geometry: Geometry) -> bool:
    return geometry.field_radius < 0.43 * max(geometry.image_shape[1:])


def _seen_slices(geometry: Geometry) -> float:
    return geometry.sinogram_shape[0] * geometry.row_in_pixels


def _scan(
    rng: Rng, geometry: Geometry, windows: VolumeWindows | None, protocol: ScanProtocol
) -> tuple[Tensor, Tensor]:
    is_cone = geometry.rays_cross_slices
    is_ideal = rng.random() < _IDEAL["cone" if is_cone else "stack"]
    refine, rays_per_cell = (3, 1) if is_ideal else (2, int(rng.integers(1, 3)))
    radius = max(geometry.image_shape[1:]) / 2
    in_medium = _is_cut_off(geometry) and rng.random() < _IN_MEDIUM
    if in_medium or not _is_cut_off(geometry):
        radius = min(radius, geometry.field_radius)
    shape = tuple(refine * side for side in geometry.image_shape)
    block = Block(rng, shape, refine * radius, geometry.slice_in_pixels)
    has_ends = is_cone and _seen_slices(geometry) > geometry.image_shape[0] - 2
    if windows and not is_ideal and rng.random() < _WINDOWS:
        truth, fine = _from_window(block, windows, geometry, has_ends)
    else:
        fine = torch.from_numpy(random_solid(block, has_ends, is_plain=is_ideal))
        truth = avg_pool3d(fine[None], refine)[0]
    if protocol.is_hard(rng, BOTH_SIGNS):
        truth, fine = with_both_signs(rng, truth, fine)
    if in_medium:
        around = torch.from_numpy(medium(rng, shape[1:]))
        truth = truth + avg_pool2d(around[None], refine)
        fine = fine + around

    finer = geometry.refined(refine).replace(
        detector_count=rays_per_cell * geometry.detector_count,
        detector_spacing=geometry.detector_spacing / rays_per_cell,
    )
    fine = fine if is_cone else fine.unflatten(0, (-1, refine)).mean(1)
    rays: Array = RayTransform(finer, "native")(fine).numpy()
    level = max(float(truth.abs().flatten().quantile(0.995)), 0.05)
    if is_ideal:
        protocol = protocol._replace(flaws=0.03)
    return truth, torch.from_numpy(detected(rng, rays, geometry, level, protocol))


def _from_window(
    block: Block, windows: VolumeWindows, geometry: Geometry, has_ends: bool
) -> tuple[Tensor, Tensor]:
    """The voxels as they are, and on a grid twice as fine."""
    rng, shape = block.rng, geometry.image_shape
    coarse = Block(rng, shape, block.radius / 2, block.step)
    window = windows.draw(rng, shape, geometry.slice_in_pixels)
    window = window if window.ndim == 3 else extruded(coarse, window)
    truth = torch.from_numpy(contained(coarse, window, has_ends))
    mode = str(rng.choice(["bicubic", "nearest", "bilinear"], p=[0.6, 0.25, 0.15]))
    return truth, interpolate(truth[None], scale_factor=2, mode=mode)[0].repeat_interleave(2, 0)
