"""Conjugate gradients for least squares, from zero. Stopping early is its only regularisation."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from lpd.core.compatibility import require_linear
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Counted
from lpd.core.real_channels import from_real, on_real_channels
from lpd.methods.divergence import warn_if_diverged


class CGLS(Counted):
    name = "cgls"
    first_guess, largest = 10, 640

    def __init__(self, iterations: int | None = None) -> None:
        super().__init__(iterations)

    @torch.no_grad()
    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        domain = op.domain
        op, g = on_real_channels(*op.linearised(g))
        require_linear("cgls", op, g)
        zero = op.blank_image(g)
        f = least_squares(op, g, zero, zero, 0.0, self.iterations)
        warn_if_diverged("CGLS", op, g, zero, f)
        return from_real(f, domain)

    def iterates(self, op: ForwardModel, g: Tensor) -> Iterator[Tensor]:
        return _steps(op, g, op.blank_image(g), op.blank_image(g), 0.0)


def least_squares(
    op: ForwardModel, g: Tensor, f: Tensor, prior: Tensor, damping: Tensor | float, steps: int
) -> Tensor:
    """Steps from `f` towards the least |A f - g|^2 + damping |f - prior|^2, for each sample."""
    return next(islice(_steps(op, g, f, prior, damping), steps - 1, None))


def _steps(
    op: ForwardModel, g: Tensor, f: Tensor, prior: Tensor, damping: Tensor | float
) -> Iterator[Tensor]:
    residual = g - op(f)
    direction = torch.zeros_like(f)
    last_size = None
    while True:
        descent = op.adjoint_derivative(f, residual) - damping * (f - prior)
        size = dot(descent, descent)
        direction = descent if last_size is None else descent + ratio(size, last_size) * direction
        projected = op(direction)
        # That is `size` if the adjoint is exact. If it is not, the cost still cannot rise.
        gain = dot(residual, projected) - damping * dot(f - prior, direction)
        length = ratio(gain, dot(projected, projected) + damping * dot(direction, direction))
        f = f + length * direction
        residual = residual - length * projected
        last_size = size
        yield f


def dot(first: Tensor, second: Tensor) -> Tensor:
    """One number a sample, in a shape that broadcasts."""
    return (first * second).sum(tuple(range(1, first.ndim)), keepdim=True)


def ratio(above: Tensor, below: Tensor) -> Tensor:
    """Zero for a sample that has converged, or was empty."""
    return torch.where(below > 0, above / below, 0)
