"""Learned Primal-Dual (the paper's Algorithm 3)."""

from typing import Any

import torch
from torch import Tensor

from lpd.common.errors import one_of, positive_number, whole_number
from lpd.core.forward_model import ForwardModel
from lpd.core.method import State
from lpd.methods.unrolled_network import UnrolledNetwork, first_image, memory_channels
from lpd.networks.blocks import Blocks


class PrimalDual(UnrolledNetwork):
    name = "primal_dual"

    def __init__(
        self,
        iterations: int = 10,
        primal_channels: int = 5,
        dual_channels: int = 5,
        width: int = 32,
        start: str = "zero",
        dimensions: int = 2,
        block: Any = None,
        shared: bool = False,
        subsets: int = 1,
        gradient_step: float = 0.0,
        image_channels: int = 1,
        data_channels: int = 1,
    ) -> None:
        """With a `gradient_step`, the blocks correct gradient descent. The paper has none."""
        super().__init__(iterations, image_channels)
        self.start_from = one_of("start", start, ("zero", "fbp"))
        self.n_primal = memory_channels("primal_channels", primal_channels)
        self.n_dual = memory_channels("dual_channels", dual_channels)
        self.subsets = whole_number("subsets", subsets, most=self.iterations)
        self.gradient_step = positive_number("gradient_step", gradient_step, or_zero=True)
        c, d, blocks = self.c, data_channels, Blocks(self)
        self.dual = blocks.steps((self.n_dual + 2) * d, self.n_dual * d)
        self.primal = blocks.steps((self.n_primal + 1) * c, self.n_primal * c)

    def start(self, op: ForwardModel, g: Tensor) -> State:
        f = first_image(op, g, self.start_from, self.n_primal)
        return f, g.new_zeros(len(g), self.n_dual * g.shape[1], *g.shape[2:])

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        if self.subsets == 1:
            return self._update(i, op, g, f, h)
        first, count = i % self.subsets, self.subsets
        views = ..., slice(first, None, count), slice(None)
        f, part = self._update(i, op.subset(first, count), g[views], f, h[views])
        return f, h.slice_scatter(part, -2, first, None, count)

    def _update(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        if self.gradient_step:
            return self._corrected_descent(i, op, g, f, h)
        h = h + self.dual.of(i)(h, op(self.evaluation_point(f)), g)
        back = op.adjoint_derivative(f[:, : self.c], h[:, : g.shape[1]])
        return f + self.primal.of(i)(f, back * self.subsets), h

    def _corrected_descent(
        self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor
    ) -> State:
        image, memory = f[:, : self.c], f[:, self.c :]
        residual = g - op(image)
        h = h + self.dual.of(i)(h, residual, g)
        back = self.subsets * op.adjoint_derivative(image, h[:, : g.shape[1]] + residual)
        f = torch.cat([image + self.gradient_step * back, memory], 1)
        return f + self.primal.of(i)(f, back), h
