"""One scan on grids of halving size, for methods that work from coarse to fine."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.extent import cropped, goes_on, is_plate
from lpd.ct.fbp.weights import view_shares
from lpd.ct.geometry import Geometry
from lpd.ct.preconditioner import DENSE, Preconditioner
from lpd.ct.ray_transform import RayTransform

COARSEST_SIDE = 48  # A grid is halved until it is smaller.
# In pixels. Narrower cells are merged, and a grid that wider ones would leave gaps in is skipped.
NARROWEST_CELL, WIDEST_CELL = 0.66, 1.6
_LARGE_SIDE, _LARGE_CONE_SIDE = 768, 192  # From here on, time counts for more than a tenth of a dB.
_CROWDED = 3  # Views crowd together if their gaps are this many times narrower than usual.


class Level:
    """The scan on one grid. Images are `(batch, 1, *shape)`; lengths are in its pixels."""

    def __init__(self, geometry: Geometry, backend: str) -> None:
        self.geometry = geometry.binned(NARROWEST_CELL)
        self.merged = math.prod(geometry.sinogram_shape) / math.prod(self.geometry.sinogram_shape)
        self.ray = RayTransform(self.geometry, backend)
        self.filter = Preconditioner(self.geometry)
        large_side = _LARGE_CONE_SIDE if geometry.rays_cross_slices else _LARGE_SIDE
        self.is_large = max(geometry.image_shape[-2:]) >= large_side
        # With dense views half the steps do, which counts where most of the time goes.
        self.may_skip_steps = self.is_large and self.filter.coverage > DENSE

    @cached_property
    def view_weights(self) -> Array:
        """One, or less for views that crowd together: many in one direction count as few."""
        shares = view_shares(self.geometry.angles, 2 * math.pi)[0]
        ordered = np.sort(shares)
        # The gap between views that half of all directions lie in.
        usual = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)]
        weights: Array = np.minimum(_CROWDED * shares / usual, 1)
        return weights

    def ray_means(self, values: Tensor, floor: float = 0.0) -> tuple[Tensor, Tensor]:
        """Per pixel, the mean of `values` over the rays through it, and the share of rays there.

        Where next to no ray passes, the mean is `floor`.
        """
        weights = torch.from_numpy(self.view_weights[:, None]).to(values)
        rays = self.backproject(weights.expand_as(values[:1, :1]).contiguous())
        most = rays.max() + 1e-30
        few = 1e-3 * most
        means = (self.backproject(values * weights) + floor * few) / (rays + few)
        return means, rays / most

    def data(self, line_integrals: Tensor) -> Tensor:
        """The scan's data, on this grid's detector."""
        g = merge_cells(line_integrals, self.geometry.detector_count)
        if self.geometry.rays_cross_slices:
            g = merge_cells(g.transpose(-3, -1), self.geometry.sinogram_shape[0]).transpose(-3, -1)
        return g / self.geometry.pixel_size

    def continued(self, g: Tensor) -> tuple["Level", Tensor]:
        """Where the object leaves a cone, with copies of the end rows until all slices are seen.

        Otherwise a first image fades there, and the end slices glow to make up for it.
        """
        if not self.geometry.rays_cross_slices or not goes_on(g.detach().cpu().numpy()):
            return self, g
        rows, tall = self.geometry.seeing_all_slices()
        if tall is self.geometry:
            return self, g
        copies = torch.tensor(rows, device=g.device).clamp(0, g.shape[-3] - 1)
        return Level(tall, self.ray.backend), g.index_select(-3, copies)

    def project(self, f: Tensor) -> Tensor:
        return self.ray.forward(f) / self.geometry.pixel_size

    def backproject(self, g: Tensor) -> Tensor:
        return self.ray.adjoint(g) / self.geometry.pixel_size

    def update(self, residual: Tensor, weights: Tensor | None = None) -> Tensor:
        """A* P r, shortened where a whole step would overshoot. `weights` add A* W P r to it."""
        filtered = self.filter(residual) * self.geometry.row_in_pixels
        u = self.backproject(filtered)
        with torch.no_grad():
            axes = own_axes(u) if self.geometry.rays_cross_slices else (-2, -1)
            energy = (residual * filtered).sum(axes, keepdim=True)
            size = u.square().sum(axes, keepdim=True)
            share = (1.3 * energy / (size + 1e-30)).clamp(0, 1)
        if weights is not None:
            u = torch.cat([u, self.backproject(filtered * weights)], 1)
        return u * share


class Pyramid:
    """`levels` run from the coarsest on. Grids that are too fine for the cells have none."""

    def __init__(self, geometry: Geometry, backend: str) -> None:
        every = grids(geometry)[::-1]
        usable = [grid for grid in every if grid.cell_in_pixels <= WIDEST_CELL] or every[:1]
        self.levels = [Level(grid, backend) for grid in usable]
        self._finer_shapes = [grid.image_shape for grid in every[len(usable) :]]

    def at_full_size(self, image: Tensor) -> Tensor:
        """Brings images from the finest level's grid to the geometry's."""
        for shape in self._finer_shapes:
            image = doubled(image, shape)
        return image


@torch.no_grad()
def first_image(level: Level, line_integrals: Tensor) -> tuple[Tensor, Tensor]:
    """The object's typical top value, and a rough image in units of it."""
    shape = level.geometry.image_shape
    level, g = level.continued(level.data(line_integrals))
    peak = g.abs().amax(own_axes(g), keepdim=True)
    g = g / torch.where(peak > 0, peak, 1)  # Squares of very small or large data stay finite.
    if level.geometry.is_tilted and is_plate(g.cpu().numpy(), level.geometry):
        f = _even_plate(level, g)
        f = f + level.update(g - level.project(f))
    else:
        f = level.update(g)
    for _ in range(2):
        f = f + 0.7 * level.update(g - level.project(f))
    f = cropped(f, shape)
    values = f.abs().flatten(1)
    size = torch.maximum(values.quantile(0.98, 1), values.amax(1) / 3).view_as(peak)
    return size * peak, f / torch.where(size > 0, size, 1)


def _even_plate(level: Level, g: Tensor) -> Tensor:
    """The even plate that fits best. Without it, what few views see would stay empty."""
    ones = g.new_ones(1, 1, *level.geometry.image_shape)
    lengths = level.project(ones)
    return ones * (g * lengths).sum(own_axes(g), keepdim=True) / lengths.square().sum()


def own_axes(batch: Tensor) -> tuple[int, ...]:
    return tuple(range(1, batch.ndim))


def grids(geometry: Geometry) -> list[Geometry]:
    """The pyramid's geometries, from `geometry` itself to the coarsest."""
    found = [geometry]
    while _can_be_coarser(found[-1]):
        try:
            found.append(found[-1].coarser())
        except LpdError:  # Rounding up has brought a corner to the source.
            break
    return found


def _can_be_coarser(grid: Geometry) -> bool:
    side = max(grid.image_shape[-2:])
    return side >= COARSEST_SIDE or (side > 1 and grid.cell_in_pixels > WIDEST_CELL)


def merge_cells(sinogram: Tensor, count: int) -> Tensor:
    """Means over `count` equal parts of the detector."""
    cells = sinogram.shape[-1]
    if cells % count == 0:
        return sinogram.unflatten(-1, (count, -1)).mean(-1)
    sums = pad(sinogram.double().cumsum(-1), (1, 0)).reshape(1, -1, cells + 1)
    at_edges = interpolate(sums, count + 1, mode="linear", align_corners=True)
    return (at_edges.diff() * count / cells).reshape(*sinogram.shape[:-1], count).to(sinogram)


def doubled(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The images on the next finer grid. An odd side's pixels lie between an even one's."""
    if len(shape) == 3:
        if shape[0] != image.shape[2]:
            image = interpolate(image, scale_factor=(2, 1, 1), mode="trilinear")
            image = (image[:, :, 1:] + image[:, :, :-1]) / 2 if shape[0] % 2 else image
        return doubled(image[:, 0], shape[1:])[:, None]
    fine: Tensor = interpolate(image, scale_factor=2, mode="bicubic")
    if shape[-2] % 2:
        fine = (fine[..., 1:, :] + fine[..., :-1, :]) / 2
    if shape[-1] % 2:
        fine = (fine[..., 1:] + fine[..., :-1]) / 2
    return fine
