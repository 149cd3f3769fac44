"""FBP + U-Net denoising (Jin et al. 2017), without batch normalisation."""

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool2d, pad

from lpd.common.errors import whole_number
from lpd.methods.base import Method
from lpd.methods.layers.conv_block import xavier_conv
from lpd.physics.fbp.windows import check_filter
from lpd.physics.forward_models import ForwardModel


def _two_convs(inputs: int, outputs: int) -> nn.Module:
    first, second = xavier_conv(inputs, outputs), xavier_conv(outputs, outputs)
    return nn.Sequential(first, nn.ReLU(inplace=True), second, nn.ReLU(inplace=True))


class UNet(Method):
    name = "unet"

    def __init__(self, width: int = 64, levels: int = 4, filter: str = "hann") -> None:
        super().__init__()
        check_filter(filter, 1.0)
        self.filter = filter
        width = whole_number("width", width, most=256)
        widths = [width * 2**i for i in range(whole_number("levels", levels, most=6))]
        self.down = nn.ModuleList(map(_two_convs, [1, *widths], widths))
        self.up = nn.ModuleList(nn.ConvTranspose2d(2 * w, w, 4, 2, 1) for w in widths[-2::-1])
        self.merge = nn.ModuleList(_two_convs(2 * w, w) for w in widths[-2::-1])
        self.last = xavier_conv(width, 1, size=1)

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        return self.denoised(op.pseudo_inverse(g, self.filter))

    def denoised(self, f: Tensor) -> Tensor:
        rows, columns = f.shape[2:]
        multiple = 2 ** len(self.up)
        x = pad(f, (0, -columns % multiple, 0, -rows % multiple))
        skips: list[Tensor] = []
        for convs in self.down:
            x = max_pool2d(x, 2) if skips else x
            x = convs(x).contiguous(memory_format=torch.channels_last)
            skips.append(x)
        for up, merge, skip in zip(self.up, self.merge, skips[-2::-1], strict=True):
            x = merge(torch.cat([skip, up(x)], dim=1))
        correction: Tensor = self.last(x)
        return f + correction[..., :rows, :columns]
