"""The size of a scan's noise and of its object, which free a method's settings from units."""

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, avg_pool1d

from lpd.core.forward_model import ForwardModel
from lpd.core.noise import local_noise, noise_growth

_SURE = 5  # sigmas by which noise and depth must go together
_MIN_NOISE = 0.003  # of the data's mean: even clean data miss a grid's model by that much


def object_size(op: ForwardModel, g: Tensor) -> Tensor:
    """Each sample's typical top value, or one if it is empty."""
    smooth = op.best_inverse(g, "hann", 0.4).abs().flatten(1)
    top = smooth.kthvalue(max(round(0.98 * smooth.shape[1]), 1)).values
    size = torch.maximum(top, smooth.amax(1) / 3)
    return torch.where(size > 0, size, 1).view(-1, *[1] * (g.ndim - 1))


def noise_size(g: Tensor) -> Tensor:
    """Each sample's RMS noise."""
    axes = tuple(range(1, g.ndim))
    noise = local_noise(g).square().mean(axes, keepdim=True).sqrt()
    return torch.maximum(noise, _MIN_NOISE * g.abs().mean(axes, keepdim=True))


def ray_weights(g: Tensor) -> Tensor:
    """One over each ray's variance, with the mean variance as one.

    The variance is taken to grow exponentially with the line integral, as that of counted photons
    does, at the rate that the data show. Noise that is even gives even weights.
    """
    noise = local_noise(g, window=min(max(g.shape[-1] // 8, 3), 16))
    views = g.flatten(1, -2)
    depth = adaptive_avg_pool1d(views, noise.shape[-1]).abs().flatten(1)
    pairs = zip(depth, noise.flatten(1), strict=True)
    correlations = torch.stack([torch.stack(pair).corrcoef()[0, 1] for pair in pairs])
    is_shown = correlations * depth.shape[1] ** 0.5 > _SURE
    growth = noise_growth(g, noise) * is_shown.view(-1, *[1] * (g.ndim - 1))
    smooth = avg_pool1d(views, 5, 1, 2, count_include_pad=False).view_as(g)
    variance = (growth * smooth.abs()).exp()
    return variance.mean(tuple(range(1, g.ndim)), keepdim=True) / variance
