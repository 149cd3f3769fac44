"""Noise models. Each turns clean line integrals into noisy ones, or into transmitted fractions."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import adaptive_avg_pool1d

from lpd.common.errors import positive_number

# exp(4) times the open beam is far beyond any measurement, and far below overflow.
MAX_EXPONENT = 4.0
_MAX_CUDA_COUNTS = 2.0**30  # Its counts have 32 bits. So many are as good as Gaussian.
_MAX_GROWTH = 6.0  # Clean data have no ripple in air, which would make the growth endless.


def post_log(transmitted: Tensor, mu: float, photons: float) -> Tensor:
    """Line integrals from transmitted fractions; an empty cell counts as one photon."""
    return -transmitted.clamp(min=1 / photons).log() / mu


def attenuated(line_integrals: Tensor, mu: float) -> Tensor:
    return (-mu * line_integrals).clamp(max=MAX_EXPONENT).exp()


@dataclass(frozen=True)
class GaussianNoise:
    """Added to the line integrals, with sigma = level * mean(abs(sinogram)) per sample.

    Call it on `(..., views, cells)`, with a `torch.Generator` if you like.

    >>> lpd.GaussianNoise(level=0.05)(sinogram).shape
    torch.Size([30, 46])
    """

    level: float = 0.05

    def __post_init__(self) -> None:
        positive_number("level", self.level, or_zero=True)

    def __call__(self, clean: Tensor, generator: Generator | None = None) -> Tensor:
        """Noisy line integrals. Without a `generator`, it draws from torch's own."""
        device = clean.device if generator is None else generator.device
        sigma = self.level * clean.abs().mean((-2, -1), keepdim=True)
        white = torch.empty_like(clean, device=device).normal_(generator=generator)
        return clean + sigma * white.to(clean)

    def transmitted(self, clean: Tensor, mu: float, generator: Generator) -> Tensor:
        return attenuated(self(clean, generator), mu)

    def at(self, level: float) -> "GaussianNoise":
        return GaussianNoise(level)


@dataclass(frozen=True)
class PoissonNoise:
    """Photon counting, with `photons` per cell in the open beam and attenuation `mu` per mm.

    Call it on the line integrals of an image in units of `mu`, such as water at 1. It gives noisy
    ones in the same units.

    >>> lpd.PoissonNoise(photons=1e4, mu=1.0)(sinogram).shape
    torch.Size([30, 46])
    """

    photons: float = 1e4
    mu: float = 0.02

    def __post_init__(self) -> None:
        positive_number("photons", self.photons)
        positive_number("mu", self.mu)

    def __call__(self, clean: Tensor, generator: Generator | None = None) -> Tensor:
        """Noisy line integrals. Without a `generator`, it draws from torch's own."""
        return post_log(self.transmitted(clean, self.mu, generator), self.mu, self.photons)

    def transmitted(self, clean: Tensor, mu: float, generator: Generator | None) -> Tensor:
        device = clean.device if generator is None else generator.device
        expected = (self.photons * attenuated(clean, mu)).to(device)
        counts = torch.poisson(expected, generator)
        if expected.is_cuda and self.photons * math.exp(MAX_EXPONENT) > _MAX_CUDA_COUNTS:
            spread = torch.empty_like(expected).normal_(generator=generator) * expected.sqrt()
            counts = torch.where(expected > _MAX_CUDA_COUNTS, expected + spread, counts)
        return counts.to(clean) / self.photons

    def at(self, photons: float) -> "PoissonNoise":
        return PoissonNoise(photons, self.mu)


Noise = GaussianNoise | PoissonNoise


def local_noise(line_integrals: Tensor, window: int = 16) -> Tensor:
    """Sigma per `window` cells, from fourth differences, which hold little else but noise."""
    if line_integrals.shape[-1] <= 4:
        return torch.zeros_like(line_integrals[..., :1])
    ripple = line_integrals.diff(4).abs()
    window = min(window, ripple.shape[-1])
    first = ripple.shape[-1] % window // 2
    medians: Tensor = ripple[..., first:].unfold(-1, window, window).median(-1).values
    return medians * 1.4826 / 70**0.5


def noise_growth(line_integrals: Tensor, noise: Tensor) -> Tensor:
    """Per sample, the k for which the noise's variance goes as exp(k g), as with few photons.

    `noise` is their `local_noise`.
    """
    variance = noise.square()
    views = line_integrals.flatten(1, -2)
    depth = adaptive_avg_pool1d(views, variance.shape[-1]).flatten(1).abs()
    variance = variance.flatten(1)
    logs = (variance + 1e-3 * variance.mean(1, keepdim=True) + 1e-30).log()
    centred = depth - depth.mean(1, keepdim=True)
    slope = (centred * logs).sum(1) / (centred.square().sum(1) + 1e-12)
    growth = slope.clamp(min=0).minimum(_MAX_GROWTH / (depth.amax(1) + 1e-12))
    return growth.view(-1, *[1] * (line_integrals.ndim - 1))
