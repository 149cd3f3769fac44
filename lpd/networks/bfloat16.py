"""conv3x3(prelu(x)) with bfloat16 products on a CPU, with its gradients, by our own kernels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from lpd.common.array_type import Array
from lpd.networks import bfloat16_kernels as kernels
from lpd.simd.registers import WIDTH
from lpd.simd.threads import follow_torch_threads

_NO_FLOATS, _NO_HALVES = np.empty(0, np.float32), np.empty(0, np.uint16)


def is_fast() -> bool:
    """The kernels run on any CPU, but pay only with its own instructions."""
    return bool(torch.cpu.get_capabilities().get("avx512_bf16"))


def prelu_conv(
    x: Tensor, slopes: Tensor | None, weight: Tensor, bias: Tensor, dtype: torch.dtype
) -> Tensor:
    """The parameters are float32, and the result is in `dtype`."""
    is_supported = x.dtype in (torch.float32, torch.bfloat16) and weight.dtype == torch.float32
    if not is_supported or weight.shape[1:] != (x.shape[1], 3, 3):
        raise ValueError(f"Cannot convolve {x.dtype} {x.shape} with {weight.dtype} {weight.shape}.")
    result: Tensor = _Layer.apply(x.contiguous(), slopes, weight, bias, dtype)
    return result


def mixed(weight: Tensor, parts: list[Tensor]) -> Tensor:
    """A matrix times the joined channels of three alike parts, which have an even number each."""
    follow_torch_threads()
    y, taps = torch.empty_like(parts[0]), _halves(weight.bfloat16()[..., None, None].contiguous())
    kernels.mix(*map(_images, parts), taps, _images(y), torch.get_num_threads())
    return y


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, slopes: Tensor | None, weight: Tensor, bias: Tensor, dtype: torch.dtype
    ) -> Tensor:
        follow_torch_threads()
        y = x.new_empty(len(x), len(weight), *x.shape[2:], dtype=dtype)
        ctx.slopes = np.ones(x.shape[1], "f") if slopes is None else slopes.detach().numpy().copy()
        ctx.taps = _halves(weight.bfloat16().contiguous())
        layer = ctx.slopes, ctx.taps, bias.detach().numpy()
        kernels.forward(_images(x), *layer, _images(y), torch.get_num_threads())
        ctx.save_for_backward(x)
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        follow_torch_threads()
        (x,) = ctx.saved_tensors
        dx, (outputs, inputs) = torch.empty_like(x), ctx.taps.shape[:2]
        shapes = (-(-outputs // 3), inputs, 2 * WIDTH), (outputs, WIDTH), (inputs, WIDTH)
        sums = [np.zeros((torch.get_num_threads(), *shape), np.float32) for shape in shapes]
        kernels.backward(
            _images(x), ctx.slopes, ctx.taps, _images(dy.contiguous()), _images(dx), *sums
        )
        # The kernel holds a triple of outputs for each tap.
        taps = sums[0].sum(0)[..., :27].reshape(-1, inputs, 3, 3, 3).transpose(0, 4, 1, 2, 3)
        d_weight = torch.from_numpy(taps.reshape(-1, inputs, 3, 3)[:outputs])
        d_bias, d_slopes = (torch.from_numpy(each.sum((0, 2))) for each in sums[1:])
        return dx, d_slopes if ctx.needs_input_grad[1] else None, d_weight, d_bias, None


def _halves(tensor: Tensor) -> Array:
    return tensor.detach().view(torch.uint16).numpy()


def _images(tensor: Tensor) -> kernels.Images:
    if tensor.dtype == torch.float32:
        return kernels.Images(tensor.detach().numpy().ravel(), _NO_HALVES, *tensor.shape)
    return kernels.Images(_NO_FLOATS, _halves(tensor).ravel(), *tensor.shape)
