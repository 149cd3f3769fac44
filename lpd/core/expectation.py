"""Expectation maximisation for counts (Shepp and Vardi 1982; Hudson and Larkin 1994)."""

import torch
from torch import Tensor

from lpd.core.forward_model import ForwardModel


@torch.no_grad()
def mlem(op: ForwardModel, counts: Tensor, iterations: int, subsets: int = 1) -> Tensor:
    """From a flat image. `op` gives the expected counts, and has no negative entry."""
    parts = [(op, counts)]
    if subsets > 1:
        parts = [(op.subset(k, subsets), counts[..., k::subsets, :]) for k in range(subsets)]
    f = torch.ones_like(op.blank_image(counts))
    sensitivities = [part.adjoint_derivative(f, torch.ones_like(g)) for part, g in parts]
    f *= torch.stack(sensitivities).sum(0) > 0
    for _ in range(iterations):
        for (part, g), sensitivity in zip(parts, sensitivities, strict=True):
            expected = part(f)
            back = part.adjoint_derivative(f, torch.where(expected > 0, g / expected, 0))
            f = f * torch.where(sensitivity > 0, back / sensitivity, 1)
    return f
