"""Builds `fused_conv.c` on first use and gives it to autograd."""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

_FLAGS = "-O2 -shared -fPIC -fopenmp -mavx512f -mavx512bw -mavx512vl -mavx512dq -mavx512bf16"


@functools.cache
def _library() -> ctypes.CDLL | None:
    if not torch.cpu.get_capabilities().get("avx512_bf16"):
        return None
    source = Path(__file__).with_suffix(".c")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        built = str(Path(folder, "fused_conv.so"))
        compiler = shlex.split(os.environ.get("CC", "cc"))
        try:
            command = [*compiler, *_FLAGS.split(), str(source), "-o", built]
            subprocess.run(command, check=True, capture_output=True)
            return ctypes.CDLL(built)
        except (OSError, subprocess.CalledProcessError):
            return None


def is_available() -> bool:
    return _library() is not None


def _call(function: str, *arguments: Any) -> None:
    getattr(_library(), function)(*arguments, torch.get_num_threads())


def _pointer(tensor: Tensor | None) -> ctypes.c_void_p:
    return ctypes.c_void_p(None if tensor is None else tensor.data_ptr())


def _described(tensor: Tensor) -> Any:
    return (ctypes.c_int64 * 6)(tensor.data_ptr(), tensor.dtype == torch.float32, *tensor.shape)


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, slopes: Tensor | None, weight: Tensor, bias: Tensor, dtype: torch.dtype
    ) -> Tensor:
        y = x.new_empty(len(x), len(weight), *x.shape[2:], dtype=dtype)
        _call("forward", _described(x), *map(_pointer, (slopes, weight, bias)), _described(y))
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
        inputs = _described(x), _pointer(slopes), _pointer(weight), _described(dy)
        _call("backward", *inputs, _described(dx), _pointer(per_thread))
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
