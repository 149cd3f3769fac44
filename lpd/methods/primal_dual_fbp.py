"""Learned Primal-Dual, preconditioned with the ramp filter. This variant is ours, not the paper's.

Each step back-projects the filtered residual, so the networks need not learn to invert the
ray transform. The filter is linear, so pre-log data are linearised first.
"""

from collections.abc import Iterator

from torch import Tensor, nn

from lpd.methods.base import State, Unrolled, evaluation_point, first_image, memory_channels
from lpd.methods.layers.conv_block import ConvBlock
from lpd.physics.forward_models import ForwardModel

# With few views, FBP amplifies some images several times over; a full step would diverge.
DAMPING = 0.25


class PrimalDualFBP(Unrolled):
    name = "primal_dual_fbp"

    def __init__(
        self,
        iterations: int = 10,
        primal_channels: int = 5,
        dual_channels: int = 5,
        width: int = 32,
        dimensions: int = 2,
    ) -> None:
        super().__init__(iterations)
        self.n_primal = memory_channels("primal_channels", primal_channels)
        self.n_dual = memory_channels("dual_channels", dual_channels)
        steps = range(self.iterations)
        self.dual = nn.ModuleList(
            ConvBlock(self.n_dual + 2, self.n_dual, width, dimensions, last_gain=0.1) for _ in steps
        )
        self.primal = nn.ModuleList(
            ConvBlock(self.n_primal + 1, self.n_primal, width, dimensions, last_gain=0.1)
            for _ in steps
        )

    def iterates(self, op: ForwardModel, g: Tensor) -> Iterator[State]:
        return super().iterates(*op.linearised(g))

    def start(self, op: ForwardModel, g: Tensor) -> State:
        f = first_image(op, g, "fbp", self.n_primal, "ramp")
        return f, g.new_zeros(len(g), self.n_dual, *g.shape[2:])

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        r = DAMPING * op.precondition(g - op(evaluation_point(f)))
        h = h + self.dual[i](h, r, g)
        f = f + self.primal[i](f, op.adjoint_derivative(f[:, :1], h[:, :1] + r))
        return f, h
