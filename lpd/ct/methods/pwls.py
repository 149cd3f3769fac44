"""Penalised weighted least squares with Huber's penalty, by conjugate gradients from FBP.

It minimises sum(w (A f - g)^2) / 2 + beta sum(huber(grad f)). The weights w are one over each ray's
variance, and beta is `weight` times the noise, so a weight near 0.5 suits any units and dose.
"""

from typing import ClassVar

import torch
from torch import Tensor

from lpd.common.errors import positive_number, whole_number
from lpd.core.cost import Cost, iterative
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Tuned
from lpd.methods.cgls import dot, ratio
from lpd.methods.differences import gradient, gradient_adjoint
from lpd.methods.divergence import warn_if_diverged
from lpd.methods.sizes import noise_size, object_size, ray_weights


class PWLS(Tuned):
    name = "pwls"
    takes = "plain"
    setting, first_guess = "weight", 0.5
    tuning_pixels = 2**17
    uses_neighbours, overlap = True, 4
    needs_exact_transpose = True
    options: ClassVar = {
        "weight": "of the penalty; larger is smoother",
        "delta": "the step, as a share of the object's values, above which it counts as an edge",
        "iterations": "of conjugate gradients",
    }

    def __init__(
        self, weight: float | None = None, delta: float = 0.005, iterations: int = 100
    ) -> None:
        super().__init__()
        if weight is not None:
            positive_number("weight", weight)
        self.delta = positive_number("delta", delta)
        self.iterations = whole_number("iterations", iterations, most=10**6)

    def cost(self) -> Cost:
        return iterative(self.iterations, sweeps=100)

    @torch.no_grad()
    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        op, g = op.with_exact_transpose(g.device).linearised(g)
        # The penalty has to balance back-projected noise, whose size is about the second factor.
        beta = self.value * noise_size(g) / max(op.geometry.image_shape[-2:]) ** 0.5
        delta = self.delta * object_size(op, g)
        return minimise(op, g, ray_weights(g), beta, delta, self.iterations)


def minimise(
    op: ForwardModel, g: Tensor, weights: Tensor, beta: Tensor, delta: Tensor, iterations: int
) -> Tensor:
    """Polak and Ribiere's directions. Each step's length is that for a parabola above the cost."""
    spacing = op.geometry.slice_in_pixels
    f = start = op.best_inverse(g, "hann", 0.7)
    residual = op(f) - g
    direction, last_slope = torch.zeros_like(f), torch.zeros_like(f)
    for _ in range(iterations):
        steps = gradient(f, spacing)
        penalty_weights = beta / torch.maximum(steps.square().sum(1, keepdim=True).sqrt(), delta)
        slope = op.adjoint_derivative(f, weights * residual)
        slope += gradient_adjoint(penalty_weights * steps, spacing)
        carried = ratio(dot(slope, slope - last_slope), dot(last_slope, last_slope)).clamp(min=0)
        direction = carried * direction - slope
        last_slope = slope
        projected = op(direction)
        turned = gradient(direction, spacing)
        curvature = dot(projected, weights * projected) + dot(turned, penalty_weights * turned)
        length = -ratio(dot(slope, direction), curvature)
        f, residual = f + length * direction, residual + length * projected
    warn_if_diverged("PWLS", op, g, start, f)
    return f
