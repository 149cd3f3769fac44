"""Learned Primal: Learned Primal-Dual with the plain residual as its dual step."""

from torch import Tensor, nn

from lpd.common.errors import one_of
from lpd.methods.base import State, Unrolled, evaluation_point, first_image, memory_channels
from lpd.methods.layers.conv_block import ConvBlock
from lpd.physics.forward_models import ForwardModel


class Primal(Unrolled):
    name = "primal"

    def __init__(
        self,
        iterations: int = 10,
        primal_channels: int = 5,
        width: int = 32,
        start: str = "zero",
        dimensions: int = 2,
    ) -> None:
        super().__init__(iterations)
        self.start_from = one_of("start", start, ("zero", "fbp"))
        self.n_primal = memory_channels("primal_channels", primal_channels)
        self.primal = nn.ModuleList(
            ConvBlock(self.n_primal + 1, self.n_primal, width, dimensions)
            for _ in range(self.iterations)
        )

    def start(self, op: ForwardModel, g: Tensor) -> State:
        return first_image(op, g, self.start_from, self.n_primal), -g

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        h = op(evaluation_point(f)) - g
        f = f + self.primal[i](f, op.adjoint_derivative(f[:, :1], h))
        return f, h
