"""Forward differences per pixel, zero across the far edges, and their transpose."""

import torch
from torch import Tensor


def gradient(f: Tensor) -> Tensor:
    """`(batch, 1, *shape)` to one channel per axis."""
    result = f.new_zeros(len(f), f.ndim - 2, *f.shape[2:])
    for axis in range(2, f.ndim):
        _but_last(result[:, axis - 2, None], axis).copy_(torch.diff(f, dim=axis))
    return result


def gradient_adjoint(field: Tensor) -> Tensor:
    result = field.new_zeros(len(field), 1, *field.shape[2:])
    for axis in range(2, field.ndim):
        part = _but_last(field[:, axis - 2, None], axis)
        result.narrow(axis, 1, part.shape[axis]).add_(part)
        _but_last(result, axis).sub_(part)
    return result


def _but_last(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 0, x.shape[axis] - 1)
