"""Learned PDHG (the paper's Algorithm 2). All iterations share their weights."""

from typing import Any

import torch
from torch import Tensor, nn

from lpd.common.errors import finite_number
from lpd.core.forward_model import ForwardModel
from lpd.core.method import State
from lpd.methods.unrolled_network import UnrolledNetwork, first_image
from lpd.networks.blocks import Blocks


class LearnedPDHG(UnrolledNetwork):
    name = "pdhg"

    def __init__(
        self,
        iterations: int = 10,
        width: int = 32,
        sigma: float = 0.5,
        tau: float = 0.5,
        theta: float = 1.0,
        dimensions: int = 2,
        block: Any = None,
        image_channels: int = 1,
        data_channels: int = 1,
    ) -> None:
        """`sigma`, `tau` and `theta` are learned; these are their values before training."""
        super().__init__(iterations, image_channels)
        blocks = Blocks(self)
        self.dual = blocks.one(2 * data_channels, data_channels)
        self.primal = blocks.one(self.c, self.c)
        self.sigma = nn.Parameter(torch.tensor(finite_number("sigma", sigma)))
        self.tau = nn.Parameter(torch.tensor(finite_number("tau", tau)))
        self.theta = nn.Parameter(torch.tensor(finite_number("theta", theta)))

    def start(self, op: ForwardModel, g: Tensor) -> State:
        return first_image(op, g, "zero", 2), torch.zeros_like(g)

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        f, f_bar = f.split(self.c, dim=1)
        h = h + self.dual(h + self.sigma * op(f_bar), g)
        change = self.primal(f - self.tau * op.adjoint_derivative(f, h))
        f = f + change
        return torch.cat([f, f + self.theta * change], dim=1), h
