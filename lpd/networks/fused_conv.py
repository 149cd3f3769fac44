"""Gives `fused_conv.c` to autograd."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from lpd.networks.bfloat16 import call, described, pointer


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, slopes: Tensor | None, weight: Tensor, bias: Tensor, dtype: torch.dtype
    ) -> Tensor:
        y = x.new_empty(len(x), len(weight), *x.shape[2:], dtype=dtype)
        call("forward", described(x), *map(pointer, (slopes, weight, bias)), described(y))
        ctx.save_for_backward(x, slopes, weight)
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        x, slopes, weight = ctx.saved_tensors
        dy = dy.contiguous()
        dx = torch.empty_like(x)
        sizes = [weight.numel(), *weight.shape[:2]]
        per_thread = weight.new_zeros(torch.get_num_threads(), sum(sizes))
        inputs = described(x), pointer(slopes), pointer(weight), described(dy)
        call("backward", *inputs, described(dx), pointer(per_thread))
        d_weight, d_bias, d_slopes = per_thread.sum(0).split(sizes)
        return dx, None if slopes is None else d_slopes, d_weight.view_as(weight), d_bias, None


def prelu_conv(
    x: Tensor, slopes: Tensor | None, weight: Tensor, bias: Tensor, dtype: torch.dtype
) -> Tensor:
    """conv3x3(prelu(x)) with bfloat16 products, float32 parameters and a result in `dtype`."""
    is_supported = x.dtype in (torch.float32, torch.bfloat16) and weight.dtype == torch.float32
    if not is_supported or weight.shape[1:] != (x.shape[1], 3, 3):
        raise ValueError(f"Cannot convolve {x.dtype} {x.shape} with {weight.dtype} {weight.shape}.")
    result: Tensor = _Layer.apply(x.contiguous(), slopes, weight.contiguous(), bias, dtype)
    return result
