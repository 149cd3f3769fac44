"""How a network is trained: loss, optimiser and learning-rate schedule."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lpd.common.errors import (
    LpdError,
    finite_number,
    one_of,
    positive_number,
    suggest,
    whole_number,
)
from lpd.networks.conv_block import ConvBlock
from lpd.scores.functions import ImageFunction, Score
from lpd.scores.image import ssim
from lpd.training.soap import Soap


def _mse(image: Tensor, truth: Tensor) -> Tensor:
    return (image - truth).square().mean((1, 2))


# Each gives one value per sample.
LOSSES: dict[str, Score] = {
    "mse": _mse,
    "log_mse": lambda image, truth: (_mse(image, truth) + 1e-10).log(),
    "l1": lambda image, truth: (image - truth).abs().mean((1, 2)),
    # The weights of Zhao et al. 2017.
    "ssim": lambda image, truth: (
        0.84 * (1 - ssim(image, truth)) + 0.16 * LOSSES["l1"](image, truth)
    ),
}
SCHEDULES: dict[str, Callable[[float], float]] = {
    "cosine": lambda progress: (1 + math.cos(math.pi * progress)) / 2,
    "linear": lambda progress: 1 - progress,
}


@dataclass(frozen=True)
class Recipe:
    loss: Any = "log_mse"  # or a function of (images, truth), or its dotted name
    optimizer: Any = "soap"  # or adam, or what builds one from parameter groups and `lr`
    lr: float = 2e-3
    bias_rate: float = 0.03
    slope_rate: float = 0.5
    weight_decay: float = 0.05
    iterate_loss: float = 0.5
    betas: Sequence[float] = (0.95, 0.99)
    schedule: str = "linear"
    warmup_steps: int = 10
    init_gain: float = 1.0
    reuse: int = 1

    def __post_init__(self) -> None:
        if isinstance(self.loss, str) and "." not in self.loss and self.loss not in LOSSES:
            raise LpdError(
                f"loss must be one of {', '.join(LOSSES)}, or module.function, not {self.loss!r}."
                f"{suggest(self.loss, LOSSES)}"
            )
        if not callable(self.optimizer):
            one_of("optimizer", self.optimizer, ("adam", "soap"))
        one_of("schedule", self.schedule, SCHEDULES)
        for name in ("lr", "bias_rate", "slope_rate", "init_gain"):
            positive_number(name, getattr(self, name))
        for name in ("weight_decay", "iterate_loss"):
            positive_number(name, getattr(self, name), or_zero=True)
        whole_number("warmup_steps", self.warmup_steps, least=0)
        whole_number("reuse", self.reuse)
        is_pair = isinstance(self.betas, Sequence) and len(self.betas) == 2
        if not is_pair or not all(0 <= finite_number("betas", beta) < 1 for beta in self.betas):
            raise LpdError(f"betas must be two numbers from 0 to below 1, not {self.betas}.")

    def loss_function(self, shape: tuple[int, ...]) -> Score:
        """One of the user's own is first tried on images of that shape."""
        if isinstance(self.loss, str) and self.loss in LOSSES:
            return LOSSES[self.loss]
        function = ImageFunction("recipe.loss", self.loss)
        function.try_out(shape, needs_gradient=True)
        return function

    def initialise(self, network: nn.Module) -> None:
        for block in network.modules():
            if isinstance(block, ConvBlock):
                block.convs[-1].weight.data *= self.init_gain

    def make_optimizer(self, network: nn.Module) -> torch.optim.Optimizer:
        weights, biases, slopes = [], [], []
        for name, parameter in network.named_parameters():
            if name.endswith("weight"):
                weights.append(parameter)
            elif name.endswith("bias"):
                biases.append(parameter)
            else:
                slopes.append(parameter)
        groups: list[dict[str, Any]] = [
            {"params": weights, "relative_rate": 1.0, "weight_decay": self.weight_decay},
            {"params": biases, "relative_rate": self.bias_rate, "weight_decay": 0.0},
            {"params": slopes, "relative_rate": self.slope_rate, "weight_decay": 0.0},
        ]
        if callable(self.optimizer):
            made: torch.optim.Optimizer = self.optimizer(
                [g for g in groups if g["params"]], lr=self.lr
            )
            return made
        kind = Soap if self.optimizer == "soap" else torch.optim.AdamW
        return kind(groups, lr=self.lr, betas=(self.betas[0], self.betas[1]))

    def rate(self, step: int, steps: float) -> float:
        warmth = min(1, (step + 1) / max(self.warmup_steps, 1))
        return self.lr * warmth * SCHEDULES[self.schedule](step / steps)
