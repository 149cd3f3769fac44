"""The simultaneous iterative reconstruction technique, from zero, as ASTRA has it.

f <- f + C A* R (g - A f), where R and C hold one over the sums of A's rows and columns.
"""

from collections.abc import Iterator
from itertools import islice
from typing import ClassVar

import torch
from torch import Tensor

from lpd.core.forward_model import ForwardModel
from lpd.core.method import Counted
from lpd.methods.divergence import warn_if_diverged


class SIRT(Counted):
    name = "sirt"
    takes = "plain"
    first_guess, largest = 100, 3200
    options: ClassVar = Counted.options | {"positive": "allow no value below zero"}

    def __init__(self, iterations: int | None = None, positive: bool = False) -> None:
        super().__init__(iterations)
        self.positive = bool(positive)

    @torch.no_grad()
    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        op, g = op.linearised(g)
        f = next(islice(self.iterates(op, g), self.iterations - 1, None))
        warn_if_diverged("SIRT", op, g, torch.zeros_like(f), f)
        return f

    def iterates(self, op: ForwardModel, g: Tensor) -> Iterator[Tensor]:
        f = op.blank_image(g)
        per_ray = _inverse(op(torch.ones_like(f[:1])))
        per_pixel = _inverse(op.adjoint_derivative(f[:1], torch.ones_like(g[:1])))
        while True:
            f.addcmul_(per_pixel, op.adjoint_derivative(f, per_ray * (g - op(f))))
            yield f.clamp_(min=0) if self.positive else f


def _inverse(sums: Tensor) -> Tensor:
    """Zero for a ray that misses the image, or a pixel that no ray meets."""
    return torch.where(sums > 1e-4 * sums.max(), 1 / sums, 0)
