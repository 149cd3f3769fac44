"""What an operator takes and gives."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lpd.common.errors import LpdError, whole_number
from lpd.core.tensors import as_batch


@dataclass(frozen=True)
class Space:
    """Images or data of one `shape`, with some `channels`, which are real or `complex`.

    Operators and methods see `(batch, channels, *shape)`. Elsewhere, one channel has no axis.

    >>> lpd.Space((32, 32), channels=4, complex=True).sample_shape
    (4, 32, 32)
    """

    shape: tuple[int, ...]
    channels: int = 1
    complex: bool = False

    def __post_init__(self) -> None:
        if not hasattr(self.shape, "__len__") or not len(self.shape):
            raise LpdError(f"A Space's shape lists its sides, as (32, 32) does, not {self.shape}.")
        object.__setattr__(self, "shape", tuple(whole_number("shape", n) for n in self.shape))
        object.__setattr__(self, "channels", whole_number("channels", self.channels))

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return self.shape if self.channels == 1 else (self.channels, *self.shape)

    @property
    def real_channels(self) -> int:
        return 2 * self.channels if self.complex else self.channels

    def zeros(self, count: int, like: Tensor) -> Tensor:
        """A batch with the device and the precision of `like`."""
        precision = like.real.dtype
        dtype = torch.promote_types(precision, torch.cfloat) if self.complex else precision
        return like.new_zeros(count, self.channels, *self.shape, dtype=dtype)

    def batch(self, array: Any, what: str) -> Tensor:
        """`(..., *sample_shape)` as `(batch, channels, *shape)`."""
        samples = as_batch(array, self.sample_shape, what, self.complex)
        return samples[:, None] if self.channels == 1 else samples

    def holds(self, batch: Tensor) -> bool:
        return (batch.shape[1:], batch.is_complex()) == ((self.channels, *self.shape), self.complex)

    def __str__(self) -> str:
        kind = "complex" if self.complex else "real"
        return f"{kind} {'x'.join(map(str, self.sample_shape))}"
