"""What the general network is told of a scan on one grid: the noise, and what the views cover."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, pad

from lpd.methods.general.pyramid import Level, own_axes

FACTS = 8
_FEWEST_SLICES = 8  # A thinner volume is cut across its axis alone.


class Slicing(NamedTuple):
    """One way to cut a volume into slices. An image has one, and is its own slice."""

    axis: int
    maps: Tensor  # at half size: the noise, the share of views that see a pixel, what weights gain
    facts: Tensor


class Task(NamedTuple):
    """What stays fixed on one grid."""

    level: Level
    g: Tensor
    slicings: list[Slicing]
    weights: Tensor | None  # per ray, the inverse of its noise's variance
    mean_weight: Tensor | None  # per pixel, over the rays through it
    benefit: Tensor | None  # per pixel, the log of the variance that weighting saves

    def updates(self, residual: Tensor) -> Tensor:
        """A* P r; and in a second channel, what weighting the rays would add to it."""
        u = self.level.update(residual, self.weights)
        if self.mean_weight is None:
            return u
        plain, weighted = u.split(1, 1)
        return torch.cat([plain, weighted / self.mean_weight - plain], 1)


def noise_and_sight(level: Level, ray_noise: Tensor) -> Tensor:
    """Per pixel, the RMS noise of the rays through it, and how many rays those are."""
    shape = level.geometry.sinogram_shape
    variance = _resized(ray_noise.square(), shape)
    rays = level.backproject(torch.ones_like(variance))
    most = rays.amax(own_axes(rays), keepdim=True) + 1e-30
    noise = (level.backproject(variance).clamp(min=0) / (rays + 1e-3 * most)).sqrt()
    return torch.cat([noise, rays / most], 1)


def task_on(
    level: Level,
    line_integrals: Tensor,
    maps: Tensor,
    growth: Tensor | None,
    is_first: bool,
    three_cuts: bool,
    coarser: Task | None,
) -> Task:
    """Given the `coarser` grid's task, it takes the maps from there and not from the rays."""
    shape = level.geometry.image_shape
    g = level.data(line_integrals)
    weights = mean_weight = benefit = None
    if growth is not None:
        depth = avg_pool1d(g.detach().flatten(1, -2), 5, 1, 2, count_include_pad=False).view_as(g)
        weights = (-growth * level.geometry.pixel_size * depth.abs()).exp()
        if coarser is None:
            mean_weight, benefit = _weights_per_pixel(level, weights)
        else:
            mean_weight, benefit = _resized(coarser.mean_weight, shape), coarser.benefit
        assert benefit is not None
        maps = torch.cat([_resized(maps, benefit.shape[2:]), benefit], 1)
    three_cuts &= level.geometry.is_volume
    axes = (-3, -2, -1) if three_cuts and shape[0] >= _FEWEST_SLICES else (-3,)
    slicings = [_slicing(level, axis, maps, is_first) for axis in axes]
    return Task(
        level, _blended_rows(g) if three_cuts else g, slicings, weights, mean_weight, benefit
    )


def _weights_per_pixel(level: Level, weights: Tensor) -> tuple[Tensor, Tensor]:
    rays = level.backproject(torch.ones_like(weights))
    few = 1e-3 * rays.amax(own_axes(rays), keepdim=True) + 1e-30
    mean_weight, mean_variance = (
        (level.backproject(each) + few) / (rays + few) for each in (weights, 1 / weights)
    )
    return mean_weight, (mean_weight * mean_variance).log()


def as_slices(images: Tensor, axis: int) -> Tensor:
    """Volumes as a batch of slices across `axis`. Images stay as they are."""
    return images if images.ndim == 4 else images.movedim(axis, 1).flatten(0, 1)


def _blended_rows(g: Tensor) -> Tensor:
    """As much as FDK's interpolation does. The network has learned only in-plane aliasing."""
    rows = pad(g, (0, 0, 0, 0, 1, 1), mode="replicate")
    return g + rows.diff(2, dim=-3) / 12


def _slicing(level: Level, axis: int, maps: Tensor, is_first: bool) -> Slicing:
    geometry = level.geometry
    shape = geometry.image_shape
    half = tuple(n if at == axis else math.ceil(n / 2) for at, n in enumerate(shape, -len(shape)))
    maps = as_slices(_resized(maps, half), axis)
    noise, sight, benefit = maps.tensor_split([1, 2], 1)
    gain = level.filter.noise_gain / (
        geometry.pixel_size * math.sqrt(level.merged / geometry.row_in_pixels)
    )
    noise = log_scaled(noise * gain + 1e-3)
    crowding = np.exp(2j * geometry.angles).mean()  # Zero unless some views are missing.
    facts = [
        math.log(max(level.filter.coverage, 0.01)) / 2 + 0.5,
        2 * math.log(geometry.cell_in_pixels),
        *(2 * part for part in (crowding.real, crowding.imag, abs(crowding))),
        float(is_first),
        float(level.merged > 1),
    ]
    known = noise.new_tensor(facts).expand(len(noise), -1)
    maps = torch.cat([noise / 2, sight - 1, benefit], 1)
    return Slicing(axis, maps, torch.cat([known, noise.mean((2, 3))], 1))


def _resized(maps: Any, shape: tuple[int, ...]) -> Tensor:
    resized: Tensor = interpolate(maps, shape, mode="bilinear" if len(shape) == 2 else "trilinear")
    return resized


def log_scaled(size: Tensor) -> Tensor:
    return size.log() / 2 + 1.8
