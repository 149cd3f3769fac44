"""How well a geometry can explain a scan at all: the residual of a small least-squares solution."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, maximum_filter
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.extent import covering, is_cut_off, noise_level
from lpd.ct.geometry import Geometry, crosses_slices
from lpd.ct.methods.general.pyramid import merge_cells
from lpd.ct.preconditioner import Preconditioner
from lpd.ct.ray_transform import RayTransform
from lpd.ct.scans.geometry import with_grid
from lpd.ct.scans.rays import about_its_middle

_MIN_CELLS, _MIN_ROWS, _MAX_ROWS, _MAX_VIEWS = 12, 12, 24, 128
_ITERATIONS = 16
_PREDICTED = 5  # one view in so many
_BLUR = 0.9  # cells; it keeps the grid's own errors small


class Misfit(NamedTuple):
    """Energies, with edges weighed as in FBP."""

    left: float
    moving: float  # of what changes from view to view
    whole: float
    noise: float
    roughness: float  # noise and the finest detail, and so at least the noise

    @property
    def share(self) -> float:
        """What is left, of what changes."""
        return math.sqrt(self.left / self.moving) if self.moving else 0.0


NO_FIT = Misfit(math.inf, 1.0, 1.0, 0.0, 0.0)


@torch.no_grad()
def misfit(frames: Array, rays: Geometry, most_cells: int) -> Misfit:
    """Of `(rows, views, cells)`. Stripes and a flickering source fit any geometry."""
    with suppress(LpdError):  # The source may be in the way.
        data, grid = _coarse(frames, rays, most_cells)
        peak = float(data.abs().max()) or 1.0
        data = data / peak
        ray, weighted = RayTransform(grid, "native"), Preconditioner(grid)

        def energy(values: Tensor) -> float:
            return float((values * weighted(values)).double().sum())

        # Some views are only predicted, so that a reading gains nothing by having more unknowns.
        is_fitted = (torch.arange(data.shape[1]) % _PREDICTED != _PREDICTED // 2)[:, None]
        is_seen = np.ones(1) if is_cut_off(data.numpy(), grid) else grid.field_of_view()
        support = torch.from_numpy(maximum_filter(is_seen, 3)).float()

        def unsteady(values: Tensor) -> Tensor:
            values = values - values[:, is_fitted[:, 0]].mean(1, keepdim=True)
            return values - values.mean((0, 2), keepdim=True)

        residual = moving = unsteady(data)
        direction, last = torch.zeros(()), math.inf
        for _ in range(_ITERATIONS):  # Conjugate gradients. The image itself is not needed.
            slope = support * ray.adjoint(unsteady(weighted(residual)) * is_fitted)
            size = float(slope.double().square().sum())
            direction, last = slope + size / last * direction, size
            change = unsteady(ray(direction))
            curvature = energy(change * is_fitted)
            if not curvature > 0:
                break
            residual = residual - size / curvature * change
        shrinking = data.numel() / data.shape[1] / frames[:, 0].size
        white = _blurred(torch.randn(data.shape, generator=torch.Generator().manual_seed(0)))
        changes = frames[:, :: -(-frames.shape[1] // 32)]
        changes = changes - changes.mean(1, keepdims=True)
        # Of cells two apart, whose noise is unrelated even after an interpolation.
        squares = np.square(np.diff(changes[..., ::2], 2), dtype=float)
        roughness = float(squares.sum()) / max(squares.size, 1) / 6
        per_variance = shrinking * energy(white) / peak**2
        noise = noise_level(changes) ** 2 * per_variance
        return Misfit(
            energy(residual), energy(moving), energy(data), noise, roughness * per_variance
        )
    return NO_FIT


def _coarse(frames: Array, rays: Any, most_cells: int) -> tuple[Tensor, Geometry]:
    count = len(rays.angles)
    # Uneven steps, so that neither a flying spot nor golden angles fall into a pattern.
    views = np.unique((np.arange(_MAX_VIEWS) * 0.618034 % 1 * count).astype(int))
    views = np.arange(count) if count <= _MAX_VIEWS else views
    # With far more cells than views, anything fits.
    cells = min(rays.detector_count, most_cells, max(count // 2, _MIN_CELLS))
    stretch = rays.detector_count / cells
    data = merge_cells(torch.from_numpy(np.ascontiguousarray(frames[:, views])), cells)
    coarse, rows = rays.views(views), min(len(frames), _MIN_ROWS)
    if crosses_slices(rays):
        height = rays.detector_rows * rays.row_spacing / rays.detector_spacing  # in cells
        rows = max(rows, min(round(height / stretch), len(frames), _MAX_ROWS))
        coarse = coarse.with_detector((rows, cells), stretch=(rays.detector_rows / rows, stretch))
        coarse = about_its_middle(coarse)
    else:
        spacing = rays.detector_spacing * stretch
        coarse = coarse.replace(detector_count=cells, detector_spacing=spacing)
    data = merge_cells(data.transpose(0, 2), rows).transpose(0, 2).contiguous()
    grid = with_grid(coarse, {}, data[rows // 2].numpy(), 1)
    return _blurred(data), covering(data.numpy(), grid)


def _blurred(data: Tensor) -> Tensor:
    return torch.from_numpy(gaussian_filter(data.numpy(), _BLUR, mode="nearest", axes=(0, 2)))
