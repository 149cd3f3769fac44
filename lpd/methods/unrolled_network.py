"""What the paper's networks share."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lpd.common.errors import whole_number
from lpd.core.forward_model import ForwardModel
from lpd.core.method import State, Unrolled
from lpd.core.real_channels import from_real, on_real_channels


class UnrolledNetwork(Unrolled):
    """Its steps see real tensors, whatever the operator. An image is `self.c` of their channels."""

    def __init__(self, iterations: int, image_channels: int) -> None:
        super().__init__(iterations)
        self.c = whole_number("image_channels", image_channels, most=256)

    def iterates(self, op: ForwardModel, g: Tensor) -> Iterator[State]:
        return super().iterates(*on_real_channels(op, g, channels_apart=True))

    def image_of(self, op: ForwardModel, f: Tensor) -> Tensor:
        return from_real(f[:, : self.c], op.domain)

    def evaluation_point(self, f: Tensor) -> Tensor:
        """The paper's f^(2), where the operator is evaluated; f^(1) if there is no other."""
        return f[:, self.c : 2 * self.c] if f.shape[1] > self.c else f


def memory_channels(name: str, count: int, least: int = 1) -> int:
    return whole_number(name, count, least, most=256)


def first_image(
    op: ForwardModel, g: Tensor, start: str, channels: int, filter: str = "hann"
) -> Tensor:
    image = op.pseudo_inverse(g, filter) if start == "fbp" else op.blank_image(g)
    return torch.cat([image] * channels, 1)
