"""Telling when an iterative method has run away from the data."""

import warnings

import torch
from torch import Tensor

from lpd.common.errors import Diverged
from lpd.core.forward_model import ForwardModel

_MAX_GROWTH = 2  # of the misfit


@torch.no_grad()
def warn_if_diverged(name: str, op: ForwardModel, g: Tensor, start: Tensor, result: Tensor) -> None:
    """Warns if `result` explains the data far worse than `start` and an empty image do."""

    def misfit(f: Tensor) -> Tensor:
        norms: Tensor = (op(f) - g).flatten(1).norm(dim=1)
        return norms

    left = misfit(result)
    if (left <= g.flatten(1).norm(dim=1)).all():
        return
    before = torch.maximum(misfit(start), misfit(torch.zeros_like(start)))
    if not (left <= _MAX_GROWTH * before).all():
        warnings.warn(
            f"{name} diverged: its steps lead away from the data. It needs an operator whose "
            "adjoint is its exact transpose, as operator=native has, with a norm near one.",
            Diverged,
            stacklevel=2,
        )
