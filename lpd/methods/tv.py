"""Isotropic total-variation reconstruction by PDHG (the paper's Algorithm 1), from FBP.

It minimises |A f - y|^2 + weight * TV(f) in unscaled units. On pre-log data the first term is
2 / mu^2 times the Kullback-Leibler divergence of transmitted fractions: the same in air, and
weaker where fewer photons arrive.
"""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from lpd.common.errors import positive_number, whole_number
from lpd.methods.base import Tuned, on_covering_grid
from lpd.methods.fbp import best_fbp
from lpd.methods.layers.differences import gradient, gradient_adjoint
from lpd.physics.forward_models import BeerLambert, ForwardModel

# The share of the image's size by which the TV term may move a pixel in one step.
_STRIDE = 0.03
# With longer steps the dual steps get so short that fine detail rings for thousands of iterations.
_LONGEST_STEP = 30
# Each of the two dual blocks takes this much of the budget tau * sigma * |K|^2 < 1.
_DUAL_SHARE = 0.45

DualStep = Callable[[Tensor, Tensor], Tensor]


class TV(Tuned):
    name = "tv"
    setting, first_guess = "weight", 2.0
    tuning_pixels = 2**17
    uses_neighbours, overlap = True, 4

    def __init__(
        self, weight: float | None = None, iterations: int = 1000, positive: bool = False
    ) -> None:
        super().__init__()
        self.positive = bool(positive)
        if weight is not None:
            positive_number("weight", weight)
        self.iterations = whole_number("iterations", iterations, most=10**6)

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        def solve(op: ForwardModel, g: Tensor) -> Tensor:
            return minimise(
                op, g, g.new_full((len(g),), self.value), self.iterations, self.positive
            )

        return on_covering_grid(solve, op, g)


@torch.no_grad()
def minimise(
    op: ForwardModel, g: Tensor, weights: Tensor, iterations: int, positive: bool = False
) -> Tensor:
    """Each sample has its own weight. `positive` allows no value below zero."""
    f = f_bar = best_fbp(op, g)
    weights = weights.view(-1, *[1] * (f.ndim - 1))
    if isinstance(op, BeerLambert):
        bound = weights * op.scale / 2 * op.mu**2
        # The data term is curved by about 0.3 / scale, for a typical transmission of 0.3.
        tau = _primal_step(f, bound, _LONGEST_STEP * (op.scale / 0.3))
        dual_step = _kullback_leibler(
            g, _DUAL_SHARE / tau * (op.scale / torch.maximum(op(f), g)) ** 2
        )
    else:
        bound = weights * op.scale / 2 * op.scale
        tau = _primal_step(f, bound, _LONGEST_STEP)
        dual_step = _least_squares(g, _DUAL_SHARE / tau)
    steps = (op.geometry.slice_in_pixels, 1.0, 1.0)[5 - f.ndim :]
    sigma_tv = _DUAL_SHARE / sum(4 / step**2 for step in steps) / tau  # over |gradient|^2

    h, p = torch.zeros_like(g), gradient(torch.zeros_like(f))
    for _ in range(iterations):
        h = dual_step(h, op(f_bar))
        p.addcmul_(gradient(f_bar, steps[0]), sigma_tv)
        p /= reduce(torch.hypot, p.split(1, 1)).div_(bound).clamp_(min=1)
        change = gradient_adjoint(p, steps[0]).add_(op.adjoint_derivative(f, h)).mul_(tau)
        change = torch.minimum(change, f) if positive else change
        f = f - change
        f_bar = f - change
    return f


def _primal_step(f: Tensor, bound: Tensor, longest: float) -> Tensor:
    size = f.flatten(1).square().mean(1).sqrt().clamp(min=1e-12).view_as(bound)
    return (_STRIDE * size / bound).clamp(max=longest)


def _least_squares(g: Tensor, sigma: Tensor) -> DualStep:
    return lambda h, projected: torch.lerp(h, projected - g, sigma / (1 + sigma))


def _kullback_leibler(g: Tensor, sigma: Tensor) -> DualStep:
    """Each ray has its own `sigma`, which makes up for how few photons it carries."""
    g, sigma = g.clamp(min=0), sigma.clamp(max=1e12)

    def step(h: Tensor, projected: Tensor) -> Tensor:
        shifted = h + sigma * projected - 1
        root = (shifted.square() + 4 * sigma * g).sqrt()
        # Two forms of one root, each free of cancellation on its own side.
        return 1 - torch.where(shifted > 0, 2 * sigma * g / (root + shifted), (root - shifted) / 2)

    return step
