"""Learned Primal-Dual, preconditioned with the ramp filter. This variant is ours, not the paper's.

Each step back-projects the filtered residual, so the networks need not learn to invert the
ray transform. The filter is linear, so pre-log data are linearised first.
"""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from lpd.core.forward_model import ForwardModel
from lpd.core.method import State
from lpd.methods.unrolled_network import UnrolledNetwork, first_image, memory_channels
from lpd.networks.blocks import Blocks

# With few views, FBP amplifies some images several times over; a full step would diverge.
DAMPING = 0.25


class PrimalDualFBP(UnrolledNetwork):
    name = "primal_dual_fbp"

    def __init__(
        self,
        iterations: int = 10,
        primal_channels: int = 5,
        dual_channels: int = 5,
        width: int = 32,
        dimensions: int = 2,
        block: Any = None,
        shared: bool = False,
        image_channels: int = 1,
        data_channels: int = 1,
    ) -> None:
        super().__init__(iterations, image_channels)
        self.n_primal = memory_channels("primal_channels", primal_channels)
        self.n_dual = memory_channels("dual_channels", dual_channels)
        c, d, blocks = self.c, data_channels, Blocks(self)
        self.dual = blocks.steps((self.n_dual + 2) * d, self.n_dual * d, last_gain=0.1)
        self.primal = blocks.steps((self.n_primal + 1) * c, self.n_primal * c, last_gain=0.1)

    def iterates(self, op: ForwardModel, g: Tensor) -> Iterator[State]:
        return super().iterates(*op.linearised(g))

    def start(self, op: ForwardModel, g: Tensor) -> State:
        f = first_image(op, g, "fbp", self.n_primal, "ramp")
        return f, g.new_zeros(len(g), self.n_dual * g.shape[1], *g.shape[2:])

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        r = DAMPING * op.precondition(g - op(self.evaluation_point(f)))
        h = h + self.dual.of(i)(h, r, g)
        back = op.adjoint_derivative(f[:, : self.c], h[:, : g.shape[1]] + r)
        return f + self.primal.of(i)(f, back), h
