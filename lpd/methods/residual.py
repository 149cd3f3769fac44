"""FBP + residual denoising: Learned Primal's networks without the operator."""

from typing import Any

from torch import Tensor

from lpd.core.forward_model import ForwardModel
from lpd.core.method import State
from lpd.core.windows import check_filter
from lpd.methods.unrolled_network import UnrolledNetwork, first_image, memory_channels
from lpd.networks.blocks import Blocks


class Residual(UnrolledNetwork):
    name = "residual"

    def __init__(
        self,
        iterations: int = 10,
        primal_channels: int = 5,
        width: int = 32,
        filter: str = "hann",
        dimensions: int = 2,
        block: Any = None,
        shared: bool = False,
        image_channels: int = 1,
    ) -> None:
        super().__init__(iterations, image_channels)
        check_filter(filter, 1.0)
        self.filter = filter
        self.n_primal = memory_channels("primal_channels", primal_channels)
        self.primal = Blocks(self).steps(self.n_primal * self.c, self.n_primal * self.c)

    def start(self, op: ForwardModel, g: Tensor) -> State:
        return first_image(op, g, "fbp", self.n_primal, self.filter), g[:, :0]

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        return f + self.primal.of(i)(f), h
