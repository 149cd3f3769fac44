"""A small U-Net of ConvBlocks, whose features are scaled and shifted by a few numbers."""

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate

from lpd.methods.general.neighbours import SliceMixer
from lpd.methods.layers.conv_block import ConvBlock

MIXERS = 4


class ConditionedUNet(nn.Module):
    """With a `reach`, each block is followed by a look at the slices up to that far away."""

    def __init__(self, inputs: int, outputs: int, width: int, conditions: int, reach: int) -> None:
        super().__init__()
        wider = width * 3 // 2
        self.enter = ConvBlock(inputs, width, width)
        self.down = ConvBlock(width, wider, wider)
        self.middle = ConvBlock(wider, wider, 2 * width)
        self.up = ConvBlock(wider, width, wider)
        self.leave = ConvBlock(width, outputs, width, last_gain=0.1)
        self.sizes = [inputs, width, wider, wider, width]
        self.modulation = nn.Linear(conditions, 2 * sum(self.sizes))
        nn.init.zeros_(self.modulation.weight)
        nn.init.zeros_(self.modulation.bias)
        mixers = zip(self.sizes[1:], (1, min(2, reach), reach, 1), strict=True)
        self.mixers = nn.ModuleList(SliceMixer(*mixer) for mixer in mixers if reach)

    def forward(self, x: Tensor, conditions: Tensor, depth: int, trust: list[Tensor]) -> Tensor:
        """`x` holds volumes of `depth` slices. `trust` weighs the neighbours, for each mixer."""
        with torch.autocast(x.device.type, enabled=False):
            # Damped, so that one step of the optimiser does not shake whole channels.
            gains, shifts = self.modulation(conditions / 8)[..., None, None].chunk(2, 1)
        gains, dtype = 1 + gains, x.dtype
        if trust and torch.is_autocast_enabled("cpu") and not torch.is_grad_enabled():
            # Each convolution rounds its input anyway, and this halves the traffic between them.
            x, gains, shifts = (each.bfloat16() for each in (x, gains, shifts))
        pairs = list(zip(gains.split(self.sizes, 1), shifts.split(self.sizes, 1), strict=True))

        def modulated(number: int, features: Tensor) -> Tensor:
            return (features * pairs[number][0]).add_(pairs[number][1])

        def mixed(number: int, features: Tensor) -> Tensor:
            return self.mixers[number](features, depth, trust[number]) if trust else features

        if not torch.is_autocast_enabled("cpu"):
            x = x.contiguous(memory_format=torch.channels_last)  # as torch's convolutions want it
        fine = mixed(0, self.enter(modulated(0, x)))
        half = mixed(1, self.down(modulated(1, _halved(fine))))
        half = half + _like(mixed(2, self.middle(modulated(2, _halved(half)))), half)
        fine = mixed(3, fine + _like(self.up(modulated(3, half)), fine))
        result: Tensor = self.leave(modulated(4, fine))
        return result.to(dtype).contiguous()


def _halved(x: Tensor) -> Tensor:
    if x.dtype != torch.bfloat16 or x.shape[-2] % 2 or x.shape[-1] % 2:
        return avg_pool2d(x, 2, ceil_mode=True)
    rows = x[..., ::2, :] + x[..., 1::2, :]  # The same, in less time.
    return (rows[..., ::2] + rows[..., 1::2]).div_(4)


def _like(coarse: Tensor, fine: Tensor) -> Tensor:
    doubled: Tensor = interpolate(coarse, scale_factor=2)
    return doubled[..., : fine.shape[-2], : fine.shape[-1]]
