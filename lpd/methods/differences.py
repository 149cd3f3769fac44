"""Forward differences per pixel, zero across the far edges, and their transpose."""

import torch
from torch import Tensor


def gradient(f: Tensor, first_step: float = 1.0) -> Tensor:
    """Its channels, once for each axis. Steps are one pixel, but along the first axis."""
    result = f.new_zeros(len(f), f.ndim - 2, *f.shape[1:])
    for axis in range(2, f.ndim):
        _but_last(result[:, axis - 2], axis).copy_(torch.diff(f, dim=axis))
    if first_step != 1:
        result[:, 0] /= first_step
    return result.flatten(1, 2)


def gradient_adjoint(field: Tensor, first_step: float = 1.0) -> Tensor:
    parts = field.unflatten(1, (field.ndim - 2, field.shape[1] // (field.ndim - 2)))
    result = field.new_zeros(len(field), *parts.shape[2:])
    for axis in range(2, field.ndim):
        part = _but_last(parts[:, axis - 2], axis)
        part = part / first_step if axis == 2 and first_step != 1 else part
        result.narrow(axis, 1, part.shape[axis]).add_(part)
        _but_last(result, axis).sub_(part)
    return result


def _but_last(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 0, x.shape[axis] - 1)
