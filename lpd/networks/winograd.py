"""conv3x3(prelu(x)) in float32 on a CPU, with its gradients, by our own kernels."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad, prelu

from lpd.common.array_type import Array
from lpd.core.tensors import is_under_torch_func
from lpd.networks import winograd_kernels as kernels
from lpd.networks.winograd_kernels import POINTS, P, Q
from lpd.simd.registers import WIDTH
from lpd.simd.threads import follow_torch_threads

_MIN_PIXELS = 2**10  # Below that, torch is as quick.


def suits(x: Tensor, weight: Tensor) -> bool:
    """Whatever follows or rewrites torch's operations cannot see into the kernels."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch.is_autocast_enabled("cpu"):
        return False
    if is_under_torch_func() or torch.autograd.forward_ad._current_level >= 0:
        return False
    is_plain = type(x) is Tensor and x.is_cpu and x.dtype == weight.dtype == torch.float32
    return is_plain and x.ndim == 4 and x.numel() >= _MIN_PIXELS * x.shape[1]


def to_vectors(x: Tensor) -> Tensor:
    """`(batch, channels, rows, columns)` as the kernels want it: with channels last, and padded."""
    pixels = x.movedim(1, -1)
    spare = -x.shape[1] % WIDTH
    return (pad(pixels, (0, spare)) if spare else pixels).contiguous()


def prelu_conv(x: Tensor, slopes: Tensor | None, weight: Tensor, bias: Tensor) -> Tensor:
    """`x` and the result are as `to_vectors` gives them."""
    result: Tensor = _Layer.apply(x, slopes, weight, bias)
    return result


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, slopes: Tensor | None, weight: Tensor, bias: Tensor) -> Tensor:
        ctx.save_for_backward(x, slopes, weight, bias)
        return _convolved(x, slopes, weight, bias)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():  # The gradient is to be differentiated in its turn.
            return _gradients_by_torch(dy, *ctx.saved_tensors)
        x, slopes, weight, bias = ctx.saved_tensors
        dy, dx, d_slopes, d_weight = dy.contiguous(), None, None, None
        if ctx.needs_input_grad[0] or ctx.needs_input_grad[1]:
            dx = _convolved(dy, None, weight.flip(2, 3).transpose(0, 1), dy.new_zeros(0))
            if slopes is not None:
                d_slopes = _through_prelu(x, slopes, dx)
        if ctx.needs_input_grad[2]:
            d_weight = _weight_gradient(x, slopes, dy, *weight.shape[:2])
        return dx, d_slopes, d_weight, dy.sum((0, 1, 2))[: len(bias)]


def _convolved(x: Tensor, slopes: Tensor | None, weight: Tensor, bias: Tensor) -> Tensor:
    outputs = len(weight)
    follow_torch_threads()
    taps = pad(weight.detach().flatten(2), (0, 0, 0, 0, 0, -outputs % WIDTH))
    taps = taps.unflatten(0, (-1, WIDTH)).permute(3, 0, 2, 1)
    weights = (_weight_transform() @ taps.flatten(1)).view(POINTS, *taps.shape[1:])
    y = x.new_empty(*x.shape[:3], weights.shape[1] * WIDTH)
    layer = _filled(slopes, x, 1), weights.numpy(), _filled(bias, y, 0)
    kernels.convolve(x.detach().numpy(), *layer, y.numpy(), torch.get_num_threads())
    return y


def _weight_gradient(
    x: Tensor, slopes: Tensor | None, dy: Tensor, outputs: int, inputs: int
) -> Tensor:
    shape = POINTS, dy.shape[3] // WIDTH, inputs + -inputs % 8, WIDTH
    sums = dy.new_zeros(torch.get_num_threads(), *shape)
    kernels.weight_gradient(x.detach().numpy(), _filled(slopes, x, 1), dy.numpy(), sums.numpy())
    taps = (_weight_transform().T @ sums.sum(0).flatten(1)).view(3, 3, *shape[1:])
    return taps.permute(2, 4, 3, 0, 1).flatten(0, 1)[:outputs, :inputs].contiguous()


def _through_prelu(x: Tensor, slopes: Tensor, dx: Tensor) -> Tensor:
    """Changes `dx`, and returns the gradient of the slopes."""
    sums = dx.new_zeros(torch.get_num_threads(), x.shape[3])
    pixels, pulls = x.detach().flatten(0, 2).numpy(), dx.flatten(0, 2).numpy()
    kernels.through_prelu(pixels, _filled(slopes, x, 1), pulls, sums.numpy())
    return sums.sum(0)[: len(slopes)]


def _filled(values: Tensor | None, features: Tensor, fill: float) -> Array:
    """A number for each of the padded channels."""
    filled = np.full(features.shape[3], fill, np.float32)
    if values is not None:
        filled[: len(values)] = values.detach().numpy()
    return filled


@functools.cache
def _weight_transform() -> Tensor:
    """The matrix from a kernel's nine taps to the 36 points."""
    points = np.array([0, P, -P, Q, -Q])
    gaps = points[:, None] - points + np.eye(5)
    along_one_axis = np.vstack([np.vander(points, 3, True) / gaps.prod(1)[:, None], [0, 0, 1]])
    return torch.from_numpy(np.kron(along_one_axis, along_one_axis).astype(np.float32))


def _gradients_by_torch(
    dy: Tensor, x: Tensor, slopes: Tensor | None, weight: Tensor, bias: Tensor
) -> tuple[Tensor | None, ...]:
    def layer(x: Tensor, slopes: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        seen = prelu(x.movedim(-1, 1)[:, : weight.shape[1]], slopes)
        return to_vectors(conv2d(seen, weight, bias, padding=1))

    used_slopes = x.new_ones(1) if slopes is None else slopes
    dx, d_slopes, *rest = torch.func.vjp(layer, x, used_slopes, weight, bias)[1](dy)
    return dx, None if slopes is None else d_slopes, *rest
