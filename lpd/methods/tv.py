"""Isotropic total-variation reconstruction by PDHG (the paper's Algorithm 1), from FBP.

It minimises |A f - y|^2 + weight * TV(f) in unscaled units. On pre-log data the first term is
2 / mu^2 times the Kullback-Leibler divergence of transmitted fractions: the same in air, and
weaker where fewer photons arrive. Without a count of iterations, a preconditioned and relaxed
form of PDHG runs until the image stands still.
"""

from collections.abc import Callable
from functools import reduce
from typing import ClassVar

import torch
from torch import Tensor

from lpd.common.errors import positive_number, whole_number
from lpd.core.cost import Cost, iterative
from lpd.core.filtering import mirror_filtered
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Tuned
from lpd.core.real_channels import from_real, on_real_channels
from lpd.methods.differences import gradient, gradient_adjoint
from lpd.methods.divergence import warn_if_diverged

# The share of the image's size by which the TV term may move a pixel in one step.
_STRIDE = 0.03
# With longer steps the dual steps get so short that fine detail rings for thousands of iterations.
_LONGEST_STEP = 30
# Each of the two dual blocks takes this much of the budget tau * sigma * |K|^2 < 1.
_DUAL_SHARE = 0.45
_RELAXATION = 1.8  # Anything below 2 converges (Condat 2013).
# An image has converged when `_LOOK_EVERY` iterations move it by under this share of its size.
_STILL, _LOOK_EVERY, _MAX_ITERATIONS = 5e-4, 10, 1000
_USUAL_ITERATIONS = 200

DualStep = Callable[[Tensor, Tensor], Tensor]


class TV(Tuned):
    name = "tv"
    setting, first_guess = "weight", 2.0
    tuning_pixels = 2**17
    grows_its_grid = needs_exact_transpose = True
    uses_neighbours, overlap = True, 4
    options: ClassVar = {
        "weight": "larger is smoother",
        "iterations": "by default, until it has converged",
    }
    scan_defaults: ClassVar = {"iterations": None}

    def __init__(
        self, weight: float | None = None, iterations: int | None = 1000, positive: bool = False
    ) -> None:
        super().__init__()
        self.positive = bool(positive)
        if weight is not None:
            positive_number("weight", weight)
        if iterations is not None:
            whole_number("iterations", iterations, most=10**6)
        self.iterations = iterations and int(iterations)

    def cost(self) -> Cost:
        usual = iterative(self.iterations or _USUAL_ITERATIONS, sweeps=100)
        return usual._replace(is_open_ended=self.iterations is None)

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        def solve(op: ForwardModel, g: Tensor) -> Tensor:
            weights = g.new_full((len(g),), self.value)
            if self.iterations is None and op.modality == "ct" and not op.is_transmission:
                return converged(op, g, weights, self.positive)
            return minimise(op, g, weights, self.iterations or _MAX_ITERATIONS, self.positive)

        real, g = on_real_channels(op.with_exact_transpose(g.device), g)
        return from_real(real.on_covering_grid(solve, g), op.domain)


@torch.no_grad()
def minimise(
    op: ForwardModel, g: Tensor, weights: Tensor, iterations: int, positive: bool = False
) -> Tensor:
    """Plain PDHG. Each sample has its own weight; `positive` allows no value below zero."""
    f = f_bar = start = op.best_inverse(g)
    weights = weights.view(-1, *[1] * (f.ndim - 1))
    if op.is_transmission:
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
    spacing, sigma_tv = _gradient_steps(op, tau)

    h = torch.zeros_like(g)
    p = gradient(torch.zeros_like(f))
    for _ in range(iterations):
        h = dual_step(h, op(f_bar))
        p = _bounded(p.addcmul_(gradient(f_bar, spacing), sigma_tv), bound)
        change = gradient_adjoint(p, spacing).add_(op.adjoint_derivative(f, h)).mul_(tau)
        change = torch.minimum(change, f) if positive else change
        f = f - change
        f_bar = f - change
    warn_if_diverged("TV", op, g, start, f)
    return f


def converged(op: ForwardModel, g: Tensor, weights: Tensor, positive: bool = False) -> Tensor:
    return Converging(op, g, positive).solve(weights)


class Converging:
    """PDHG to convergence. The data's dual step is a filter, so fine detail is fitted as fast as
    coarse. Each `solve` goes on from the last, which makes a nearby weight quick. With a mask of
    `fitted` rays, the others count only in the first image.
    """

    @torch.no_grad()
    def __init__(
        self, op: ForwardModel, g: Tensor, positive: bool = False, fitted: Tensor | None = None
    ) -> None:
        self.op, self.g, self.positive, self.fitted = op, g, positive, fitted
        self.start = op.best_inverse(g)
        self.ramp = op.ramp(self.start)
        self.f = self.start
        self.h = torch.zeros_like(g)
        self.unit_p = gradient(torch.zeros_like(self.f))  # the gradient's dual over its bound

    @torch.no_grad()
    def solve(self, weights: Tensor, still: float = _STILL, most: int = _MAX_ITERATIONS) -> Tensor:
        """The images at these weights. Each stops when it is `still`, or after the `most` steps."""
        op, g, f, h = self.op, self.g, self.f, self.h.clone()
        bound = weights.view(-1, *[1] * (f.ndim - 1)) * op.scale / 2 * op.scale
        tau = _primal_step(self.start, bound, _LONGEST_STEP)
        spacing, sigma_tv = _gradient_steps(op, tau)
        sigma = _DUAL_SHARE / tau * self.ramp
        gain = _RELAXATION * sigma / (1 + sigma)
        p = self.unit_p * bound

        result = f.clone()
        is_moving = torch.ones(len(f), dtype=torch.bool, device=f.device)
        for i in range(most + 1):
            change = gradient_adjoint(p, spacing).add_(op.adjoint_derivative(f, h)).mul_(tau)
            change = torch.minimum(change, f) if self.positive else change
            if i == most or (i and i % _LOOK_EVERY == 0):
                moved, size = (each.flatten(1).norm(dim=1) for each in (f - change - result, f))
                result[is_moving] = (f - change)[is_moving]
                is_moving &= moved > still * size
                if not is_moving.any():
                    break
            f_bar = f.sub(change, alpha=2)
            h += self._filtered(op(f_bar).sub_(g).sub_(h), gain)
            p.lerp_(_bounded(gradient(f_bar, spacing).mul_(sigma_tv).add_(p), bound), _RELAXATION)
            f = f.sub(change, alpha=_RELAXATION)
        self.f, self.h, self.unit_p = f, h, p.div_(bound)
        warn_if_diverged("TV", op, g, self.start, result)
        return result

    def _filtered(self, residual: Tensor, gain: Tensor) -> Tensor:
        if self.fitted is None:
            return mirror_filtered(residual, gain)
        # The mask's edges can double the norm of a filter that favours fine detail.
        return mirror_filtered(residual.mul_(self.fitted), gain / 2).mul_(self.fitted)


def _gradient_steps(op: ForwardModel, tau: Tensor) -> tuple[float, Tensor]:
    """The distance between samples along the first axis, and the dual step of the gradient."""
    is_volume = tau.ndim == 5
    first = getattr(op.geometry, "slice_in_pixels", 1.0) if is_volume else 1.0
    steps = (first, 1.0, 1.0) if is_volume else (1.0, 1.0)
    return steps[0], _DUAL_SHARE / sum(4 / step**2 for step in steps) / tau


def _bounded(p: Tensor, bound: Tensor) -> Tensor:
    return p.div_(reduce(torch.hypot, p.split(1, 1)).div_(bound).clamp_(min=1))


def _primal_step(f: Tensor, bound: Tensor, longest: float) -> Tensor:
    size = f.flatten(1).square().mean(1).sqrt().clamp(min=1e-12).view_as(bound)
    return (_STRIDE * size / bound).clamp(max=longest)


def _least_squares(g: Tensor, sigma: Tensor) -> DualStep:
    return lambda h, projected: torch.lerp(h, projected - g, sigma / (1 + sigma))


def _kullback_leibler(g: Tensor, sigma: Tensor) -> DualStep:
    """The dual step for counts. Each ray's `sigma` makes up for how few photons it has."""
    g, sigma = g.clamp(min=0), sigma.clamp(max=1e12)

    def step(h: Tensor, projected: Tensor) -> Tensor:
        shifted = h + sigma * projected - 1
        root = (shifted.square() + 4 * sigma * g).sqrt()
        # Two forms of one root, each free of cancellation on its own side.
        return 1 - torch.where(shifted > 0, 2 * sigma * g / (root + shifted), (root - shifted) / 2)

    return step
