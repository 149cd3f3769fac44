"""Forward differences per pixel, zero across the far edges, and their transpose."""

import torch
from torch import Tensor


def gradient(f: Tensor) -> Tensor:
    """`(batch, 1, rows, columns)` to `(batch, 2, rows, columns)`."""
    result = f.new_zeros(len(f), 2, *f.shape[2:])
    result[:, :1, :-1] = torch.diff(f, dim=2)
    result[:, 1:, :, :-1] = torch.diff(f, dim=3)
    return result


def gradient_adjoint(field: Tensor) -> Tensor:
    down, right = field[:, :1, :-1], field[:, 1:, :, :-1]
    result = field.new_zeros(len(field), 1, *field.shape[2:])
    result[:, :, 1:] = down
    result[:, :, :-1].sub_(down)
    result[:, :, :, 1:].add_(right)
    result[:, :, :, :-1].sub_(right)
    return result
