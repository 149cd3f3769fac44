"""How well an orbit can explain a scan at all: the residual of a small least-squares solution."""

import math

import torch

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.methods.general.pyramid import merge_cells
from lpd.physics.extent import covering, noise_level
from lpd.physics.geometry import VolumeBeam
from lpd.physics.preconditioner import Preconditioner
from lpd.physics.ray_transform import RayTransform
from lpd.scans.geometry import with_grid
from lpd.scans.rays import about_its_middle

_CELLS, _FEWEST_ROWS, _MOST_VIEWS = 40, 12, 180
_ITERATIONS = 12


@torch.no_grad()
def misfit(frames: Array, rays: VolumeBeam) -> float:
    """The share of `(rows, views, cells)` that is left beside noise. Edges weigh as in FBP."""
    views = slice(None, None, math.ceil(len(rays.angles) / _MOST_VIEWS))
    cells = min(rays.detector_count, _CELLS)
    stretch = rays.detector_count / cells
    height = rays.detector_rows * rays.row_spacing / rays.detector_spacing  # in cells
    rows = min(rays.detector_rows, max(round(height / stretch), _FEWEST_ROWS))
    data = merge_cells(torch.from_numpy(frames[:, views]), cells)
    data = merge_cells(data.transpose(0, 2), rows).transpose(0, 2).contiguous()
    coarse = rays.views(views).with_detector(
        (rows, cells), stretch=(rays.detector_rows / rows, stretch)
    )
    try:
        grid = with_grid(about_its_middle(coarse), {}, data[rows // 2].numpy(), 1)
    except LpdError:  # The source is in the way.
        return math.inf
    grid = covering(data.numpy(), grid)
    ray = RayTransform(grid, "native")
    weighted = Preconditioner(grid)
    residual = data
    direction = torch.zeros(grid.image_shape)
    last = math.inf
    for _ in range(_ITERATIONS):  # Conjugate gradients. The image itself is not needed.
        slope = ray.adjoint(weighted(residual))
        size = float(slope.double().square().sum())
        if size == 0:
            return 0.0
        direction = slope + size / last * direction
        last = size
        change = ray(direction)
        residual = residual - size / float((change * weighted(change)).double().sum()) * change
    sigma = noise_level(frames) * math.sqrt(data.numel() / frames[:, views].size)
    white = sigma * torch.randn(data.shape, generator=torch.Generator().manual_seed(0))
    left, noise, whole = (float((x * weighted(x)).double().sum()) for x in (residual, white, data))
    # Not all of the noise is taken off, so that near ties stay ties.
    return math.sqrt(max(left - 0.7 * noise, 0.1 * left) / whole)
