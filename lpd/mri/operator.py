"""Cartesian MRI with several coils."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from lpd.common.errors import LpdError
from lpd.core.forward_model import ForwardModel
from lpd.core.space import Space
from lpd.core.tensors import as_tensor


class MRI(ForwardModel):
    """`mask * F(maps * f)`, with the centred, orthonormal FFT.

    For each sample it takes `maps`, `(batch, coils, rows, columns)`, whose squares should sum to
    one, and a `mask`: `(batch, columns)`, `(batch, rows, columns)` or any shape that broadcasts.
    The maps set the number of coils. One coil needs none.

    >>> op = lpd.MRI((32, 32)).given(mask=torch.ones(32))
    >>> op(truth[None, None].cfloat()).abs().norm().isclose(truth.norm())
    tensor(True)
    """

    name, per_sample = "mri", ("mask", "maps")
    modality = "mri"
    has_alike_channels = True
    network_defaults: ClassVar = {"start": "fbp", "gradient_step": 1.0}

    def __init__(self, shape: Sequence[int], coils: int = 1) -> None:
        domain = Space(shape, complex=True)  # type: ignore[arg-type]
        if len(domain.shape) != 2:
            raise LpdError(f"shape must be (rows, columns), not {shape}.")
        super().__init__(domain=domain, range=Space(domain.shape, coils, complex=True))

    def given(self, **tensors: Any) -> Self:
        shape, op = self.domain.shape, super().given(**tensors)
        if "maps" in tensors:
            maps = as_tensor(tensors["maps"])
            if maps.shape[-2:] != shape or maps.ndim not in (3, 4):
                raise LpdError(f"maps must be (batch, coils, *{shape}), not {tuple(maps.shape)}.")
            if maps.ndim == 3:
                maps = maps[:, None] if self.range.channels == 1 else maps[None]
            vars(op)["maps"], op.range = maps, Space(shape, maps.shape[1], complex=True)
        if "mask" in tensors:
            mask = as_tensor(tensors["mask"])
            mask = mask[None] if mask.ndim < 2 or mask.shape == shape else mask
            mask = mask.reshape(len(mask), *[1] * (4 - mask.ndim), *mask.shape[1:])
            if mask.ndim > 4 or any(mask.shape[i] not in (1, shape[i]) for i in (-2, -1)):
                raise LpdError(f"A mask of {tuple(mask.shape)} does not fit k-space of {shape}.")
            vars(op)["mask"] = mask
        return op

    def forward(self, f: Tensor) -> Tensor:
        before, after = _ramps(self.domain.shape, f.device, f.real.dtype)
        spectra: Tensor = torch.fft.fft2(self._maps(f) * (f * before), norm="ortho")
        return spectra * (self._mask(f) * after)

    def adjoint_derivative(self, f: Tensor, h: Tensor) -> Tensor:
        before, after = _ramps(self.domain.shape, h.device, h.real.dtype)
        coil_images: Tensor = torch.fft.ifft2(h * (self._mask(h) * after.conj()), norm="ortho")
        return (self._maps(h).conj() * coil_images).sum(1, keepdim=True) * before.conj()

    def _maps(self, like: Tensor) -> Tensor:
        needs_none = self.range.channels == 1 and "maps" not in self.tensors
        return like.new_ones(()) if needs_none else self.maps.to(like)

    def _mask(self, like: Tensor) -> Tensor:
        mask: Tensor = self.mask.to(like.real)
        return mask


@functools.lru_cache(16)
@torch.inference_mode(False)
def _ramps(shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """The phases before and after an FFT that centre it. Shifts would copy every coil twice."""
    rows, columns = (torch.arange(n, dtype=torch.float64) * (n // 2) / n for n in shape)
    turns = rows[:, None] + columns
    middle = turns[shape[0] // 2, shape[1] // 2]
    phases = (torch.exp(2j * torch.pi * each) for each in (turns, turns - middle))
    return [each.to(device, torch.promote_types(dtype, torch.cfloat)) for each in phases]


def to_kspace(images: Tensor) -> Tensor:
    before, after = _ramps(images.shape[-2:], images.device, images.real.dtype)
    return after * torch.fft.fft2(images * before, norm="ortho")


def to_images(kspace: Tensor) -> Tensor:
    return to_kspace(kspace.conj()).conj().resolve_conj()
