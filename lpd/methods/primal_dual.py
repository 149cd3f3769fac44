"""Learned Primal-Dual (the paper's Algorithm 3)."""

from torch import Tensor, nn

from lpd.common.errors import one_of
from lpd.methods.base import State, Unrolled, evaluation_point, first_image, memory_channels
from lpd.methods.layers.conv_block import ConvBlock
from lpd.physics.forward_models import ForwardModel


class PrimalDual(Unrolled):
    name = "primal_dual"

    def __init__(
        self,
        iterations: int = 10,
        primal_channels: int = 5,
        dual_channels: int = 5,
        width: int = 32,
        start: str = "zero",
        dimensions: int = 2,
    ) -> None:
        super().__init__(iterations)
        self.start_from = one_of("start", start, ("zero", "fbp"))
        self.n_primal = memory_channels("primal_channels", primal_channels)
        self.n_dual = memory_channels("dual_channels", dual_channels)
        steps = range(self.iterations)
        self.dual = nn.ModuleList(
            ConvBlock(self.n_dual + 2, self.n_dual, width, dimensions) for _ in steps
        )
        self.primal = nn.ModuleList(
            ConvBlock(self.n_primal + 1, self.n_primal, width, dimensions) for _ in steps
        )

    def start(self, op: ForwardModel, g: Tensor) -> State:
        f = first_image(op, g, self.start_from, self.n_primal)
        return f, g.new_zeros(len(g), self.n_dual, *g.shape[2:])

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        h = h + self.dual[i](h, op(evaluation_point(f)), g)
        f = f + self.primal[i](f, op.adjoint_derivative(f[:, :1], h[:, :1]))
        return f, h
