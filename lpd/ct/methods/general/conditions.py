"""The general network's conditioning on one grid: the noise, and what the views cover."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, pad

from lpd.core.noise import local_noise, noise_growth
from lpd.ct.methods.general.pyramid import Level

SCAN_CONDITIONS = 8
_MIN_SLICES = 8  # A thinner volume is cut across its axis alone.


class Slicing(NamedTuple):
    """One way to cut a volume into slices. An image has one, and is its own slice."""

    axis: int
    maps: Tensor  # at half size: the noise, the share of views that see a pixel, what weights gain
    conditioning: Tensor


class Task(NamedTuple):
    """What stays fixed on one grid."""

    level: Level
    g: Tensor
    slicings: list[Slicing]
    weights: Tensor | None  # per ray, the inverse of its noise's variance
    mean_weight: Tensor | None  # per pixel, over the rays through it

    def updates(self, residual: Tensor) -> Tensor:
        """A* P r; and in a second channel, what weighting the rays would add to it."""
        u = self.level.update(residual, self.weights)
        if self.mean_weight is None:
            return u
        plain, weighted = u.split(1, 1)
        return torch.cat([plain, weighted / self.mean_weight - plain], 1)


class Conditions:
    """Makes each grid's task from a scan's `line_integrals`, from the coarsest grid on."""

    def __init__(
        self, coarsest: Level, line_integrals: Tensor, weighted: bool, uses_neighbours: bool
    ) -> None:
        self.coarsest, self.line_integrals = coarsest, line_integrals
        self.uses_neighbours = uses_neighbours
        self.ray_noise = local_noise(line_integrals.detach())
        self.growth = noise_growth(line_integrals.detach(), self.ray_noise) if weighted else None
        variance = _resized(self.ray_noise.square(), coarsest.geometry.sinogram_shape)
        mean_variance, coverage = coarsest.ray_means(variance)
        noise = mean_variance.clamp(min=0).sqrt()
        self.maps = torch.cat([noise, coverage.expand_as(noise)], 1)
        self._weight_maps: tuple[Tensor, Tensor] | None = None

    def task_on(self, level: Level) -> Task:
        shape = level.geometry.image_shape
        g = level.data(self.line_integrals)
        maps = self.maps
        weights = mean_weight = None
        if self.growth is not None:
            views = g.detach().flatten(1, -2)
            depth = avg_pool1d(views, 5, 1, 2, count_include_pad=False).view_as(g)
            weights = (-self.growth * level.geometry.pixel_size * depth.abs()).exp()
            mean_weight, benefit = self._weights_per_pixel(level, weights)
            maps = torch.cat([_resized(maps, benefit.shape[2:]), benefit], 1)
        has_three_cuts = level.geometry.is_volume and not self.uses_neighbours
        axes = (-3, -2, -1) if has_three_cuts and shape[0] >= _MIN_SLICES else (-3,)
        slicings = [_slicing(level, axis, maps, level is self.coarsest) for axis in axes]
        return Task(
            level, _blended_rows(g) if has_three_cuts else g, slicings, weights, mean_weight
        )

    def _weights_per_pixel(self, level: Level, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean weight, and the log of the variance that weighting saves.

        They are smooth, so a large grid takes those of the grid before it.
        """
        if self._weight_maps and self.uses_neighbours and level.is_large:
            mean_weight, benefit = self._weight_maps
            mean_weight = _resized(mean_weight, level.geometry.image_shape)
        else:
            means = level.ray_means(torch.cat([weights, 1 / weights], 1), floor=1)[0]
            mean_weight, mean_variance = means.split(1, 1)
            benefit = (mean_weight * mean_variance).log()
        self._weight_maps = mean_weight, benefit
        return mean_weight, benefit


def as_slices(images: Tensor, axis: int) -> Tensor:
    """Volumes as a batch of slices across `axis`. Images stay as they are."""
    return images if images.ndim == 4 else images.movedim(axis, 1).flatten(0, 1)


def _blended_rows(g: Tensor) -> Tensor:
    """Blends rows as FDK's interpolation does. The network knows only in-plane aliasing."""
    rows = pad(g, (0, 0, 0, 0, 1, 1), mode="replicate")
    return g + rows.diff(2, dim=-3) / 12


def _slicing(level: Level, axis: int, maps: Tensor, is_first: bool) -> Slicing:
    geometry = level.geometry
    shape = geometry.image_shape
    half = tuple(n if at == axis else math.ceil(n / 2) for at, n in enumerate(shape, -len(shape)))
    maps = as_slices(_resized(maps, half), axis)
    noise, coverage, benefit = maps.tensor_split([1, 2], 1)
    gain = level.filter.noise_gain / (
        geometry.pixel_size * math.sqrt(level.merged / geometry.row_in_pixels)
    )
    noise = log_scaled(noise * gain + 1e-3)
    # Zero unless some directions are missing.
    crowding = np.average(np.exp(2j * geometry.angles), weights=level.view_weights)
    conditioning = [
        math.log(max(level.filter.coverage, 0.01)) / 2 + 0.5,
        2 * math.log(geometry.cell_in_pixels),
        *(2 * part for part in (crowding.real, crowding.imag, abs(crowding))),
        float(is_first),
        float(level.merged > 1),
    ]
    known = noise.new_tensor(conditioning).expand(len(noise), -1)
    maps = torch.cat([noise / 2, coverage - 1, benefit], 1)
    return Slicing(axis, maps, torch.cat([known, noise.mean((2, 3))], 1))


def _resized(maps: Any, shape: tuple[int, ...]) -> Tensor:
    resized: Tensor = interpolate(maps, shape, mode="bilinear" if len(shape) == 2 else "trilinear")
    return resized


def log_scaled(size: Tensor) -> Tensor:
    return size.log() / 2 + 1.8
