"""Learned Gradient (Adler and Öktem 2017). All iterations share one network."""

import torch
from torch import Tensor

from lpd.methods.base import State, Unrolled
from lpd.methods.base import memory_channels as checked_channels
from lpd.methods.layers.conv_block import ConvBlock
from lpd.methods.layers.differences import gradient, gradient_adjoint
from lpd.physics.forward_models import ForwardModel


class LearnedGradient(Unrolled):
    name = "gradient"

    def __init__(
        self, iterations: int = 10, memory_channels: int = 5, width: int = 32, dimensions: int = 2
    ) -> None:
        super().__init__(iterations)
        self.n_memory = checked_channels("memory_channels", memory_channels, least=0)
        self.update = ConvBlock(self.n_memory + 3, self.n_memory + 1, width, dimensions, relu=True)

    def start(self, op: ForwardModel, g: Tensor) -> State:
        f = op.pseudo_inverse(g, "ramp")
        return torch.cat([f, f.new_zeros(len(f), self.n_memory, *f.shape[2:])], dim=1), -g

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        f, memory = f[:, :1], f[:, 1:]
        h = op(f) - g
        out = self.update(f, op.adjoint_derivative(f, h), gradient_adjoint(gradient(f)), memory)
        return torch.cat([f + out[:, :1], out[:, 1:].relu()], dim=1), h
