"""SOAP (Vyas et al. 2024): Adam in the eigenbasis of Shampoo's preconditioner.

A convolution's weight is one `outputs x (inputs * 9)` matrix, and matrices of one shape are
updated as a batch. Biases and slopes get plain Adam.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# A longer side keeps the identity as its basis: refreshing it would cost more than the step.
MAX_SIDE = 600


class Soap(torch.optim.Optimizer):
    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 3e-3,
        betas: tuple[float, float] = (0.95, 0.99),
        refresh_every: int = 10,
        eps: float = 1e-8,
        weight_decay: float = 0.0,
    ) -> None:
        defaults = {"lr": lr, "betas": tuple(betas), "refresh_every": refresh_every, "eps": eps}
        super().__init__(params, defaults | {"weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        for group in self.param_groups:
            by_shape = defaultdict(list)
            for parameter in group["params"]:
                if parameter.grad is not None:
                    by_shape[parameter.shape].append(parameter)
            for alike in by_shape.values():
                self._update(alike, group)
        return loss

    @torch.no_grad()
    def _update(self, alike: list[Any], group: dict[str, Any]) -> None:
        state = self.state[alike[0]]
        gradient = torch.stack([parameter.grad for parameter in alike])
        gradient = gradient.flatten(2) if gradient.ndim > 3 else gradient.reshape(len(alike), -1, 1)
        if not state:
            state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        beta1, beta2 = group["betas"]
        sides = [s for s in (1, 2) if alike[0].ndim > 2 and 1 < gradient.shape[s] <= MAX_SIDE]

        for side in sides:
            if f"basis{side}" not in state:
                _start_basis(state, side, gradient)
        rotated = gradient
        for side in sides:
            rotated = _rotate(rotated, state[f"basis{side}"], side)
        state["step"] = step = state["step"] + 1
        state["mean"].lerp_(rotated, 1 - beta1)
        state["square"].lerp_(rotated.square(), 1 - beta2)
        change = state["mean"] / ((state["square"] / (1 - beta2**step)).sqrt_() + group["eps"])
        for side in sides:
            change = _rotate(change, state[f"basis{side}"].mT, side)
        for parameter, its_change in zip(alike, change, strict=True):
            parameter.mul_(1 - group["lr"] * group["weight_decay"])
            parameter.sub_(
                its_change.reshape(parameter.shape), alpha=group["lr"] / (1 - beta1**step)
            )

        for side in sides:
            rows = gradient.movedim(side, 1)
            state[f"covariance{side}"].baddbmm_(rows, rows.mT, beta=beta2, alpha=1 - beta2)
            if step % group["refresh_every"] == 0:
                _refresh_basis(state, side)


def _rotate(matrices: Tensor, basis: Tensor, side: int) -> Tensor:
    return basis.mT @ matrices if side == 1 else matrices @ basis


def _start_basis(state: dict[str, Any], side: int, gradient: Tensor) -> None:
    rows = gradient.movedim(side, 1).double()
    basis = torch.linalg.eigh(rows @ rows.mT).eigenvectors.flip(-1).to(gradient).contiguous()
    state[f"basis{side}"], state[f"covariance{side}"] = basis, torch.zeros_like(basis)


def _refresh_basis(state: dict[str, Any], side: int) -> None:
    """One step of power iteration; the moments follow the basis."""
    old = state[f"basis{side}"]
    image = state[f"covariance{side}"] @ old
    order = (old * image).sum(1).argsort(dim=1, descending=True, stable=True)
    new = torch.linalg.qr(image.take_along_dim(order[:, None], 2)).Q.contiguous()
    state["square"] = state["square"].take_along_dim(order.unsqueeze(3 - side), side)
    state["mean"] = _rotate(_rotate(state["mean"], old.mT, side), new, side)
    state[f"basis{side}"] = new
