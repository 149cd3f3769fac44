"""Learned Gradient (Adler and Öktem 2017). All iterations share one network."""

from typing import Any

import torch
from torch import Tensor

from lpd.core.forward_model import ForwardModel
from lpd.core.method import State
from lpd.methods.differences import gradient, gradient_adjoint
from lpd.methods.unrolled_network import UnrolledNetwork
from lpd.methods.unrolled_network import memory_channels as checked_channels
from lpd.networks.blocks import Blocks


class LearnedGradient(UnrolledNetwork):
    name = "gradient"

    def __init__(
        self,
        iterations: int = 10,
        memory_channels: int = 5,
        width: int = 32,
        dimensions: int = 2,
        block: Any = None,
        image_channels: int = 1,
    ) -> None:
        super().__init__(iterations, image_channels)
        self.n_memory = checked_channels("memory_channels", memory_channels, least=0)
        inputs, outputs = self.n_memory + 3 * self.c, self.n_memory + self.c
        self.update = Blocks(self).one(inputs, outputs, relu=True)

    def start(self, op: ForwardModel, g: Tensor) -> State:
        f = op.pseudo_inverse(g, "ramp")
        return torch.cat([f, f.new_zeros(len(f), self.n_memory, *f.shape[2:])], dim=1), -g

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        f, memory = f[:, : self.c], f[:, self.c :]
        h = op(f) - g
        out = self.update(f, op.adjoint_derivative(f, h), gradient_adjoint(gradient(f)), memory)
        return torch.cat([f + out[:, : self.c], out[:, self.c :].relu()], dim=1), h
