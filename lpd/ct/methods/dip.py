"""The deep image prior (Ulyanov, Vedaldi and Lempitsky 2018), guided by FBP.

An untrained network gives the image, and its weights are fitted to the one scan. It fits the object
before the noise, so it is stopped early. From pure noise that takes thousands of steps. Here it
takes hundreds: the network sees a smooth FBP beside the noise and adds to it, and the residual is
ramp-filtered.
"""

import math
from collections.abc import Iterator
from itertools import count, islice
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from lpd.common.errors import positive_number, whole_number
from lpd.core.cost import Cost, iterative
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Counted
from lpd.ct.forward_models import Linear
from lpd.ct.preconditioner import Preconditioner
from lpd.methods.sizes import object_size

_LEVELS = 3
_NOISE = 0.02  # of the input, where the object is near one
_MEMORY = 0.95  # of the running mean of its images, which is the result


class DeepImagePrior(Counted):
    name = "dip"
    takes = "plain"
    first_guess, largest = 400, 1600
    tuning_pixels, tuning_factors = 0, (2.0,)  # Each trial is slow.
    options: ClassVar = Counted.options | {"width": "of the network", "lr": "Adam's rate"}

    def __init__(self, iterations: int | None = None, width: int = 16, lr: float = 0.01) -> None:
        super().__init__(iterations)
        self.width = 2 * math.ceil(whole_number("width", width, most=512) / 2)  # Channels pair up.
        self.lr = positive_number("lr", lr)

    def cost(self) -> Cost:
        heavy = iterative(self.iterations, sweeps=200 * self.width)
        return heavy._replace(voxel_bytes=100 * self.width, slab_values=2**16)

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        op, g = op.linearised(g.detach())
        runs = (self.iterates(op, scan) for scan in g.split(1))
        return torch.cat([next(islice(run, self.iterations - 1, None)) for run in runs])

    # It trains, even where the caller has turned gradients off.
    @torch.inference_mode(False)
    @torch.enable_grad()
    def iterates(self, op: ForwardModel, g: Tensor) -> Iterator[Tensor]:
        """Of one scan."""
        size = object_size(op, g)
        g = g / size
        mean = op.blank_image(g)
        while not g.any():
            yield mean
        with torch.random.fork_rng(devices=[]):  # The same scan always gives the same image.
            torch.default_generator.manual_seed(0)
            network = _Generator(self.width).to(g)
            # A volume's slices are the batch.
            slices = mean.shape[2] if op.geometry.is_volume else 1
            noise = torch.randn(slices, self.width, *mean.shape[-2:]).to(g)
        guide = op.best_inverse(g, "hann", 0.7).reshape(slices, 1, *mean.shape[-2:])
        inputs = torch.cat([guide, _NOISE * noise[:, 1:]], 1)
        filtered = Preconditioner(op.geometry.plane) if type(op) is Linear else op.precondition
        optimizer = torch.optim.Adam(network.parameters(), self.lr)
        for step in count():
            image = (guide + network(inputs)).reshape(mean.shape)
            residual = op(image) - g
            optimizer.zero_grad()
            # This is the gradient of <r, P r> / 2, in units in which the object is near one.
            residual.backward(filtered(residual.detach()) / op.scale**2)
            optimizer.step()
            mean.lerp_(image.detach(), max(1 - _MEMORY, 1 / (step + 1)))
            yield mean * size


class _Generator(nn.Module):
    """A U-Net whose skips are narrow, so that fine detail comes last."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.down = nn.ModuleList(_layer(width, width, stride=2) for _ in range(_LEVELS))
        self.skips = nn.ModuleList(nn.Conv2d(width, 2, 1) for _ in range(_LEVELS))
        self.up = nn.ModuleList(_layer(width + 2, width) for _ in range(_LEVELS))
        self.last = nn.Conv2d(width, 1, 1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        x = x.contiguous(memory_format=torch.channels_last)
        skipped = []
        for down, skip in zip(self.down, self.skips, strict=True):
            skipped.append(skip(x))
            x = down(x)
        for up in self.up:
            beside = skipped.pop()
            x = up(torch.cat([interpolate(x, beside.shape[2:], mode="bilinear"), beside], 1))
        image: Tensor = self.last(x)
        return image


def _layer(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, padding=1)
    return nn.Sequential(convolution, nn.GroupNorm(outputs // 2, outputs), nn.LeakyReLU(0.2))
