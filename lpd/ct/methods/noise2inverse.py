"""Noise2Inverse (Hendriksen, Pelt and Batenburg 2020): a denoiser of FBP that needs no truth.

The views are dealt into parts, whose noise is independent. A network that predicts one part's FBP
from that of the others can learn only the object. It needs many views, and removes no streaks.
"""

import torch
from torch import Tensor

from lpd.common.errors import LpdError, whole_number
from lpd.core.forward_model import ForwardModel
from lpd.ct.fbp.reconstruction import fbp
from lpd.methods.unet import UNet


class Noise2Inverse(UNet):
    name = "noise2inverse"
    takes = "ct"

    def __init__(
        self,
        parts: int = 4,
        width: int = 16,
        levels: int = 3,
        filter: str = "ramp",
        dimensions: int = 2,
    ) -> None:
        super().__init__(width, levels, filter, dimensions)
        self.parts = whole_number("parts", parts, least=2, most=64)

    def loss(self, op: ForwardModel, g: Tensor, truth: Tensor | None) -> Tensor:
        parts, others = self._images(op, g)
        chosen = int(torch.randint(self.parts, ()))
        return (self.denoised(others[chosen]) - parts[chosen]).square().mean()

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        _, others = self._images(op, g)
        return torch.stack([self.denoised(image) for image in others]).mean(0)

    def _images(self, op: ForwardModel, g: Tensor) -> tuple[Tensor, Tensor]:
        """For each part: its FBP, and that of all the others."""
        op, g = op.linearised(g)
        views = len(op.geometry.angles)
        if views < self.parts:
            raise LpdError(f"method.parts={self.parts} is more than the scan's {views} views.")
        dealt = [slice(first, None, self.parts) for first in range(self.parts)]
        parts = torch.stack(
            [
                fbp(g[..., part, :] / op.scale, op.geometry.views(part), self.filter)
                for part in dealt
            ]
        )
        return parts, (parts.sum(0) - parts) / (self.parts - 1)
