"""The U-Net of Jin et al. 2017, without batch normalisation."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool2d, max_pool3d, pad

from lpd.common.errors import whole_number
from lpd.networks.conv_block import channels_last, xavier_conv


def _two_convs(inputs: int, outputs: int, dimensions: int) -> nn.Module:
    first, second = (xavier_conv(n, outputs, dimensions=dimensions) for n in (inputs, outputs))
    return nn.Sequential(first, nn.ReLU(inplace=True), second, nn.ReLU(inplace=True))


def add_unet(
    owner: Any, inputs: int, outputs: int, dimensions: int, width: int, levels: int
) -> None:
    """Gives a module the layers, under the names that model files have."""
    width = whole_number("width", width, most=256)
    widths = [width * 2**i for i in range(whole_number("levels", levels, most=6))]
    owner.down = nn.ModuleList(_two_convs(*n, dimensions) for n in pairwise([inputs, *widths]))
    doubling = nn.ConvTranspose2d if dimensions == 2 else nn.ConvTranspose3d
    owner.up = nn.ModuleList(doubling(2 * w, w, 4, 2, 1) for w in widths[-2::-1])
    owner.merge = nn.ModuleList(_two_convs(2 * w, w, dimensions) for w in widths[-2::-1])
    owner.last = xavier_conv(width, outputs, size=1, dimensions=dimensions)


def through_unet(owner: Any, x: Tensor) -> Tensor:
    sides = x.shape[2:]
    multiple = 2 ** len(owner.up)
    x = pad(x, [end for side in reversed(sides) for end in (0, -side % multiple)])
    max_pool = max_pool2d if len(sides) == 2 else max_pool3d
    skips: list[Tensor] = []
    for convs in owner.down:
        x = max_pool(x, 2) if skips else x
        x = channels_last(convs(x))
        skips.append(x)
    for up, merge, skip in zip(owner.up, owner.merge, skips[-2::-1], strict=True):
        x = merge(torch.cat([skip, up(x)], dim=1))
    x = owner.last(x)
    for axis, side in enumerate(sides, 2):
        x = x.narrow(axis, 0, side)
    return x


class UNetBlock(nn.Module):
    """A small one as a learned proximal. It starts near zero, so that many can be chained."""

    def __init__(
        self, inputs: int, outputs: int, dimensions: int, width: int = 16, levels: int = 3
    ) -> None:
        super().__init__()
        add_unet(self, inputs, outputs, dimensions, width, levels)
        self.get_parameter("last.weight").data *= 0.1

    def forward(self, x: Tensor) -> Tensor:
        return through_unet(self, x)
