"""The small network that stands in for a proximal operator."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, prelu

from lpd.errors import whole_number
from lpd.methods.layers import fused_conv


def xavier_conv(inputs: int, outputs: int, size: int = 3, gain: float = 1.0) -> nn.Conv2d:
    conv = nn.Conv2d(inputs, outputs, size, padding=size // 2)
    nn.init.xavier_uniform_(conv.weight, gain)
    assert conv.bias is not None
    nn.init.zeros_(conv.bias)
    return conv


class ConvBlock(nn.Module):
    """Three 3x3 convolutions with PReLU (or ReLU) between, on its concatenated arguments."""

    def __init__(
        self, inputs: int, outputs: int, width: int, *, last_gain: float = 1.0, relu: bool = False
    ) -> None:
        super().__init__()
        width = whole_number("width", width, most=1024)
        sizes = pairwise([inputs, width, width, outputs])
        self.convs: Any = nn.ModuleList(
            xavier_conv(*size, gain=gain)
            for size, gain in zip(sizes, [1, 1, last_gain], strict=True)
        )
        self.slopes: Tensor
        if relu:
            self.register_buffer("slopes", torch.zeros(2, width), persistent=False)
        else:
            self.slopes = nn.Parameter(torch.zeros(2, width))
        self.fused = False

    def forward(self, *parts: Tensor) -> Tensor:
        x = torch.cat(parts, dim=1)
        dtype = x.dtype
        layers = zip([None, *self.slopes], self.convs, strict=True)
        if self.fused and torch.is_autocast_enabled("cpu"):
            for slopes, conv in layers:
                result = dtype if conv is self.convs[-1] else torch.bfloat16
                x = fused_conv.prelu_conv(x, slopes, conv.weight, conv.bias, result)
            return x
        x = x.contiguous(memory_format=torch.channels_last)
        for slopes, conv in layers:
            x = conv2d(
                x if slopes is None else _prelu(x, slopes), conv.weight, conv.bias, padding=1
            )
        return x.to(dtype).contiguous()


def _prelu(x: Tensor, slopes: Tensor) -> Tensor:
    if (
        torch.compiler.is_compiling()
    ):  # The compiler fuses this form's gradient, not the built-in's.
        return torch.where(x > 0, x, x * slopes.to(x.dtype)[:, None, None])
    return prelu(x, slopes)
