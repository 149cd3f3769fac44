"""Filtered back-projection as a method."""

from torch import Tensor

from lpd.methods.base import Tuned
from lpd.physics.filters import check_filter
from lpd.physics.forward_models import ForwardModel


class FBP(Tuned):
    name = "fbp"
    setting, first_guess, largest = "cutoff", 1.0, 1.0

    def __init__(self, filter: str = "hann", cutoff: float | None = None) -> None:
        super().__init__()
        check_filter(filter, self.first_guess if cutoff is None else cutoff)
        self.filter = filter

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        return op.pseudo_inverse(g, self.filter, self.value)
