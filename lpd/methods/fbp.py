"""Filtered back-projection as a method."""

from typing import ClassVar

from torch import Tensor

from lpd.core.forward_model import ForwardModel
from lpd.methods.base import Tuned
from lpd.methods.cost import Cost
from lpd.physics.fbp.reconstruction import fbp
from lpd.physics.fbp.windows import check_filter
from lpd.physics.forward_models import BeerLambert, Linear


class FBP(Tuned):
    name = "fbp"
    setting, first_guess, largest = "cutoff", 1.0, 1.0
    options: ClassVar = {
        "filter": "ramp, shepp-logan, cosine, hamming or hann",
        "cutoff": "the highest frequency, over Nyquist's",
    }
    scan_defaults: ClassVar = {"cutoff": 1.0}

    def __init__(self, filter: str = "hann", cutoff: float | None = None) -> None:
        super().__init__()
        check_filter(filter, self.first_guess if cutoff is None else cutoff)
        self.filter = filter

    def cost(self) -> Cost:
        return Cost(voxel_bytes=12, ray_bytes=16, passes=0, slab_values=2**26)

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        return best_fbp(op, g, self.filter, self.value)


def best_fbp(op: ForwardModel, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
    if type(op) not in (Linear, BeerLambert):
        return op.pseudo_inverse(g, filter, cutoff)
    linear, g = op.linearised(g)
    return fbp(g / linear.scale, op.geometry, filter, cutoff)
