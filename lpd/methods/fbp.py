"""Filtered back-projection as a method."""

from typing import ClassVar

from torch import Tensor

from lpd.core.cost import Cost
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Tuned
from lpd.core.windows import check_filter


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
        return op.best_inverse(g, self.filter, self.value)
