"""FBP + residual denoising: Learned Primal's networks without the operator."""

from torch import Tensor, nn

from lpd.methods.base import State, Unrolled, first_image, memory_channels
from lpd.methods.layers.conv_block import ConvBlock
from lpd.physics.fbp.windows import check_filter
from lpd.physics.forward_models import ForwardModel


class Residual(Unrolled):
    name = "residual"

    def __init__(
        self,
        iterations: int = 10,
        primal_channels: int = 5,
        width: int = 32,
        filter: str = "hann",
        dimensions: int = 2,
    ) -> None:
        super().__init__(iterations)
        check_filter(filter, 1.0)
        self.filter = filter
        self.n_primal = memory_channels("primal_channels", primal_channels)
        self.primal = nn.ModuleList(
            ConvBlock(self.n_primal, self.n_primal, width, dimensions)
            for _ in range(self.iterations)
        )

    def start(self, op: ForwardModel, g: Tensor) -> State:
        return first_image(op, g, "fbp", self.n_primal, self.filter), g[:, :0]

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        return f + self.primal[i](f), h
