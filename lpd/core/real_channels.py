"""Any operator as one between real images, which is what networks and TV work on."""

import math
from typing import Self

import torch
from torch import Tensor

from lpd.core.forward_model import ForwardModel
from lpd.core.space import Space


def network_spaces(op: ForwardModel, channels_apart: bool = True) -> tuple[Space, Space]:
    """Real spaces with two or three axes each, and as many for the data as for the images."""
    axes = max(len(op.domain.shape), 2)
    domain = Space(_with_axes(op.domain.shape, axes), op.domain.real_channels)
    channels = op.range.real_channels
    if channels_apart and op.has_alike_channels:
        channels //= op.range.channels
    return domain, Space(_with_axes(op.range.shape, axes), channels)


def on_real_channels(
    op: ForwardModel, g: Tensor, channels_apart: bool = False
) -> tuple[ForwardModel, Tensor]:
    """With `channels_apart`, each of a range's alike channels is a sample of its own."""
    op, g = op.normalised(g)
    spaces = network_spaces(op, channels_apart)
    if spaces == (op.domain, op.range):
        return op, g
    real = RealChannels(op, *spaces)
    return real, _as_real(g, real.range)


def from_real(batch: Tensor, space: Space) -> Tensor:
    """Undoes `on_real_channels`, for a batch that belongs in `space`."""
    if not space.complex:
        return batch.reshape(-1, space.channels, *space.shape)
    return torch.complex(*batch.reshape(-1, space.channels, 2, *space.shape).unbind(2))


class RealChannels(ForwardModel):
    def __init__(self, op: ForwardModel, domain: Space, range: Space) -> None:
        super().__init__(op.geometry, op.backend, domain=domain, range=range)
        self.op, self.scale = op, op.scale

    def forward(self, f: Tensor) -> Tensor:
        return _as_real(self.op(from_real(f, self.op.domain)), self.range)

    def adjoint_derivative(self, f: Tensor, h: Tensor) -> Tensor:
        op = self.op
        result = op.adjoint_derivative(from_real(f, op.domain), from_real(h, op.range))
        return _as_real(result, self.domain)

    def pseudo_inverse(self, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
        image = self.op.pseudo_inverse(from_real(g, self.op.range), filter, cutoff)
        return _as_real(image, self.domain)

    def precondition(self, residual: Tensor) -> Tensor:
        return _as_real(self.op.precondition(from_real(residual, self.op.range)), self.range)

    def blank_image(self, g: Tensor) -> Tensor:
        return self.domain.zeros(len(g) * self.range.channels // self.op.range.real_channels, g)

    def subset(self, first: int, count: int) -> Self:
        part = self.op.subset(first, count)
        return type(self)(part, *network_spaces(part))


def _as_real(batch: Tensor, space: Space) -> Tensor:
    if batch.is_complex():
        batch = torch.stack([batch.real, batch.imag], 2)
    return batch.reshape(-1, space.channels, *space.shape)


def _with_axes(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    """Leading axes are added, or merged into one."""
    while len(shape) < axes:
        shape = (1, *shape)
    merged = len(shape) - axes + 1
    return math.prod(shape[:merged]), *shape[merged:]
