"""Learned Primal: Learned Primal-Dual with the plain residual as its dual step."""

from typing import Any

from torch import Tensor

from lpd.common.errors import one_of, whole_number
from lpd.core.forward_model import ForwardModel
from lpd.core.method import State
from lpd.methods.unrolled_network import UnrolledNetwork, first_image, memory_channels
from lpd.networks.blocks import Blocks


class Primal(UnrolledNetwork):
    name = "primal"

    def __init__(
        self,
        iterations: int = 10,
        primal_channels: int = 5,
        width: int = 32,
        start: str = "zero",
        dimensions: int = 2,
        block: Any = None,
        shared: bool = False,
        subsets: int = 1,
        image_channels: int = 1,
    ) -> None:
        super().__init__(iterations, image_channels)
        self.start_from = one_of("start", start, ("zero", "fbp"))
        self.n_primal = memory_channels("primal_channels", primal_channels)
        self.subsets = whole_number("subsets", subsets, most=self.iterations)
        self.primal = Blocks(self).steps((self.n_primal + 1) * self.c, self.n_primal * self.c)

    def start(self, op: ForwardModel, g: Tensor) -> State:
        return first_image(op, g, self.start_from, self.n_primal), -g

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        first, count = i % self.subsets, self.subsets
        if count > 1:
            op, g = op.subset(first, count), g[..., first::count, :]
        residual = op(self.evaluation_point(f)) - g
        f = f + self.primal.of(i)(f, count * op.adjoint_derivative(f[:, : self.c], residual))
        return f, residual if count == 1 else h.slice_scatter(residual, -2, first, None, count)
