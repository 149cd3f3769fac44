"""Plug-and-play by half-quadratic splitting, with a shipped denoiser (Zhang et al. 2021, DPIR).

    for sigma from large to small:
        f <- argmin |A f - g|^2 / noise^2 + weight |f - z|^2 / sigma^2
        z <- denoise(f, sigma)

The denoiser has seen only images with white noise, and nothing of any scanner.
"""

from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from lpd.common.errors import positive_number, whole_number
from lpd.core.compatibility import require_linear
from lpd.core.cost import Cost, iterative
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Tuned
from lpd.core.real_channels import from_real, on_real_channels
from lpd.methods.cgls import least_squares
from lpd.methods.divergence import warn_if_diverged
from lpd.methods.sizes import noise_size, object_size
from lpd.networks.denoiser import shipped_denoiser

_FIRST_SIGMA, _LAST_SIGMA = 0.2, 0.03  # as shares of the object's values
_DATA_STEPS = 4


class PlugAndPlay(Tuned):
    name = "pnp"
    setting, first_guess = "weight", 0.5
    tuning_pixels = 2**17
    options: ClassVar = {
        "weight": "of the denoiser against the data; larger is smoother",
        "iterations": "how often it denoises",
    }

    def __init__(self, weight: float | None = None, iterations: int = 30) -> None:
        super().__init__()
        if weight is not None:
            positive_number("weight", weight)
        self.iterations = whole_number("iterations", iterations, most=10**4)

    def cost(self) -> Cost:
        return iterative(self.iterations * (_DATA_STEPS + 1), sweeps=400)

    @torch.no_grad()
    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        domain = op.domain
        op, g = on_real_channels(*op.linearised(g))
        require_linear("pnp", op, g)
        size = object_size(op, g)
        g = g / size
        noise = noise_size(g)
        f = z = start = op.best_inverse(g)
        for sigma in np.geomspace(_FIRST_SIGMA, _LAST_SIGMA, self.iterations).tolist():
            f = least_squares(op, g, f, z, self.value * (noise / sigma) ** 2, _DATA_STEPS)
            z = _denoised(f, sigma)
        warn_if_diverged("Plug-and-play", op, g, start, f)
        is_measured = g.flatten(1).any(1).view_as(size)  # An empty scan stays empty.
        return from_real(z * size * is_measured, domain)


def _denoised(images: Tensor, sigma: float) -> Tensor:
    """Channels, and a volume's slices, are denoised one by one."""
    denoiser = shipped_denoiser(images.device)
    level = torch.tensor(sigma, device=images.device)
    slices = images.float().reshape(-1, 1, 1, *images.shape[-2:])
    return torch.stack([denoiser(each, level) for each in slices]).view_as(images).to(images)
