"""The small network that stands in for a proximal operator."""

from itertools import pairwise, product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, prelu

from lpd.common.errors import whole_number
from lpd.core.tensors import is_under_torch_func
from lpd.networks import bfloat16, winograd
from lpd.networks.conv3d import Conv3d

STRIP_PIXELS = 2**16


def xavier_conv(
    inputs: int, outputs: int, size: int = 3, gain: float = 1.0, dimensions: int = 2
) -> nn.Conv2d | nn.Conv3d:
    kind = Conv3d if whole_number("dimensions", dimensions, 2, 3) == 3 else nn.Conv2d
    conv = kind(inputs, outputs, size, padding=size // 2)
    nn.init.xavier_uniform_(conv.weight, gain)
    assert conv.bias is not None
    nn.init.zeros_(conv.bias)
    return conv


def channels_last(x: Tensor) -> Tensor:
    if is_under_torch_func():  # vmap knows only the default layout.
        return x
    return x.contiguous(
        memory_format=torch.channels_last if x.ndim == 4 else torch.channels_last_3d
    )


class ConvBlock(nn.Module):
    """Three 3x3 or 3x3x3 convolutions with PReLU (or ReLU) between, on its joined arguments."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        width: int,
        dimensions: int = 2,
        *,
        last_gain: float = 1.0,
        relu: bool = False,
    ) -> None:
        super().__init__()
        width = whole_number("width", width, most=1024)
        sizes = pairwise([inputs, width, width, outputs])
        self.convs: Any = nn.ModuleList(
            xavier_conv(*size, gain=gain, dimensions=dimensions)
            for size, gain in zip(sizes, [1, 1, last_gain], strict=True)
        )
        self.slopes: Tensor
        if relu:
            self.register_buffer("slopes", torch.zeros(2, width), persistent=False)
        else:
            self.slopes = nn.Parameter(torch.zeros(2, width))
        self.fused = False

    def forward(self, *parts: Tensor) -> Tensor:
        x = torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]
        channels = self.convs[0].in_channels
        if x.ndim < 4 or x.shape[1] != channels:
            raise RuntimeError(
                f"This block takes (batch, {channels} channels, ...), not {tuple(x.shape)}."
            )
        if x.ndim == 5 or is_under_torch_func():
            return self._plain(x).contiguous()
        if self.fused and torch.is_autocast_enabled("cpu"):
            return self._fused(x)
        needs_gradient = torch.is_grad_enabled() and (
            x.requires_grad or any(weight.requires_grad for weight in self.parameters())
        )
        is_small = x.numel() <= 4 * STRIP_PIXELS * x.shape[1]
        if (needs_gradient or is_small) and winograd.suits(x, self.convs[0].weight):
            return self._by_winograd(x)
        if needs_gradient or x.device.type != "cpu" or torch.compiler.is_compiling():
            return self._plain(x).contiguous(memory_format=_layout(x))
        return self._in_strips(x)

    def _fused(self, x: Tensor) -> Tensor:
        dtype = x.dtype
        for slopes, conv in zip([None, *self.slopes], self.convs, strict=True):
            result = dtype if conv is self.convs[-1] else torch.bfloat16
            x = bfloat16.prelu_conv(x, slopes, conv.weight, conv.bias, result)
        return x

    def _by_winograd(self, x: Tensor) -> Tensor:
        y = winograd.to_vectors(x)
        for slopes, conv in zip([None, *self.slopes], self.convs, strict=True):
            y = winograd.prelu_conv(y, slopes, conv.weight, conv.bias)
        outputs = y.movedim(-1, 1)[:, : self.convs[-1].out_channels]
        return outputs.contiguous() if _layout(x) is torch.contiguous_format else outputs

    def _plain(self, x: Tensor) -> Tensor:
        dtype = x.dtype
        x = channels_last(x)
        for slopes, conv in zip([None, *self.slopes], self.convs, strict=True):
            x = x if slopes is None else _prelu(x, slopes)
            x = conv(x) if x.ndim == 5 else conv2d(x, conv.weight, conv.bias, padding=1)
        return x.to(dtype)

    def _in_strips(self, x: Tensor) -> Tensor:
        """The same result, a few rows at a time, so that the hidden layers stay in the cache."""
        batch, _, rows, columns = x.shape
        halo = len(self.convs)
        height = max(STRIP_PIXELS // columns, 8 * halo)
        together = max(STRIP_PIXELS // (rows * columns), 1)
        shape = batch, self.convs[-1].out_channels, rows, columns
        y = torch.empty(shape, dtype=x.dtype, memory_format=_layout(x))
        for first, top in product(range(0, batch, together), range(0, rows, height)):
            samples = slice(first, first + together)
            above = min(halo, top)
            part = x[samples, :, top - above : top + height + halo]
            is_suited = winograd.suits(part, self.convs[0].weight)
            strip = self._by_winograd(part) if is_suited else self._plain(part)
            y[samples, :, top : top + height] = strip[:, :, above : above + height]
        return y


def use_fused_kernel(network: nn.Module) -> bool:
    """Lets the blocks use it under CPU autocast, if this CPU has its instructions."""
    for block in network.modules():
        if isinstance(block, ConvBlock):
            block.fused = bfloat16.is_fast()
    return bfloat16.is_fast()


def _layout(x: Tensor) -> torch.memory_format:
    return torch.contiguous_format if x.stride(-1) == 1 else torch.channels_last


def _prelu(x: Tensor, slopes: Tensor) -> Tensor:
    # The compiler fuses this form's gradient, not the built-in's.
    if torch.compiler.is_compiling():
        return torch.where(x > 0, x, x * slopes.to(x.dtype).view(-1, *[1] * (x.ndim - 2)))
    return prelu(x, slopes)
