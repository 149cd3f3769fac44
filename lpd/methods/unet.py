"""FBP + U-Net denoising (Jin et al. 2017)."""

from torch import Tensor

from lpd.core.forward_model import ForwardModel
from lpd.core.method import Method
from lpd.core.real_channels import from_real, on_real_channels
from lpd.core.windows import check_filter
from lpd.networks.unet import add_unet, through_unet


class UNet(Method):
    name = "unet"

    def __init__(
        self,
        width: int = 64,
        levels: int = 4,
        filter: str = "hann",
        dimensions: int = 2,
        image_channels: int = 1,
    ) -> None:
        super().__init__()
        check_filter(filter, 1.0)
        self.filter = filter
        add_unet(self, image_channels, image_channels, dimensions, width, levels)

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        real, g = on_real_channels(op, g)
        return from_real(self.denoised(real.pseudo_inverse(g, self.filter)), op.domain)

    def denoised(self, f: Tensor) -> Tensor:
        return f + through_unet(self, f)
