"""FBP + U-Net denoising (Jin et al. 2017), without batch normalisation."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool2d, max_pool3d, pad

from lpd.common.errors import whole_number
from lpd.methods.base import Method
from lpd.methods.layers.conv_block import channels_last, xavier_conv
from lpd.physics.fbp.windows import check_filter
from lpd.physics.forward_models import ForwardModel


def _two_convs(inputs: int, outputs: int, dimensions: int) -> nn.Module:
    first, second = (xavier_conv(n, outputs, dimensions=dimensions) for n in (inputs, outputs))
    return nn.Sequential(first, nn.ReLU(inplace=True), second, nn.ReLU(inplace=True))


class UNet(Method):
    name = "unet"

    def __init__(
        self, width: int = 64, levels: int = 4, filter: str = "hann", dimensions: int = 2
    ) -> None:
        super().__init__()
        check_filter(filter, 1.0)
        self.filter = filter
        width = whole_number("width", width, most=256)
        widths = [width * 2**i for i in range(whole_number("levels", levels, most=6))]
        self.down = nn.ModuleList(
            _two_convs(*sizes, dimensions) for sizes in pairwise([1, *widths])
        )
        doubling = nn.ConvTranspose2d if dimensions == 2 else nn.ConvTranspose3d
        self.up = nn.ModuleList(doubling(2 * w, w, 4, 2, 1) for w in widths[-2::-1])
        self.merge = nn.ModuleList(_two_convs(2 * w, w, dimensions) for w in widths[-2::-1])
        self.last = xavier_conv(width, 1, size=1, dimensions=dimensions)

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        return self.denoised(op.pseudo_inverse(g, self.filter))

    def denoised(self, f: Tensor) -> Tensor:
        sides = f.shape[2:]
        multiple = 2 ** len(self.up)
        x = pad(f, [end for side in reversed(sides) for end in (0, -side % multiple)])
        max_pool = max_pool2d if len(sides) == 2 else max_pool3d
        skips: list[Tensor] = []
        for convs in self.down:
            x = max_pool(x, 2) if skips else x
            x = channels_last(convs(x))
            skips.append(x)
        for up, merge, skip in zip(self.up, self.merge, skips[-2::-1], strict=True):
            x = merge(torch.cat([skip, up(x)], dim=1))
        correction: Tensor = self.last(x)
        for axis, side in enumerate(sides, 2):
            correction = correction.narrow(axis, 0, side)
        return f + correction
