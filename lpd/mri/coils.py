"""The coils' sensitivities, from the middle of k-space."""

from typing import Any

import torch
from torch import Tensor

from lpd.common.errors import LpdError
from lpd.core.tensors import as_tensor
from lpd.mri.operator import to_images

_WIDEST = 48  # Wider, the maps would take in the object's own detail.


def coil_maps(kspace: Any) -> Tensor:
    """Maps for `lpd.MRI`, from centred k-space `(..., coils, rows, columns)`, with gaps of zeros.

    Each is its coil's blurred image, over the root of the sum of their squares. They come from the
    largest block about the middle that is fully measured.

    >>> lpd.coil_maps(torch.ones(4, 32, 32, dtype=torch.cfloat)).shape
    torch.Size([4, 32, 32])
    """
    images = blurred_images(as_tensor(kspace, "k-space"))
    sizes = torch.linalg.vector_norm(images, dim=-3, keepdim=True)
    return torch.where(sizes > 0, images / sizes, 0)


def blurred_images(kspace: Tensor) -> Tensor:
    if kspace.ndim < 3 or not kspace.is_complex():
        raise LpdError(
            "Coil maps need complex k-space of (..., coils, rows, columns), not "
            f"{kspace.dtype} of {tuple(kspace.shape)}."
        )
    windows = [_window(each) for each in (kspace != 0).any(-3).reshape(-1, *kspace.shape[-2:])]
    window = torch.stack(windows).view(*kspace.shape[:-3], 1, *kspace.shape[-2:])
    return to_images(kspace * window.to(kspace.device))


def _window(is_measured: Tensor) -> Tensor:
    """Hann's, on a block that grows by turns along each axis while it has no gap."""
    offsets = [(torch.arange(side) - side // 2).abs() for side in is_measured.shape]
    is_measured, reach = is_measured.cpu(), [0, 0]

    def is_whole(down: int, across: int) -> bool:
        return bool(is_measured[offsets[0] <= down][:, offsets[1] <= across].all())

    if is_measured.any() and not is_whole(0, 0):
        raise LpdError("The middle of k-space is not measured. Centre it, as with fftshift.")
    for _ in range(_WIDEST // 2):
        reach[0] += is_whole(reach[0] + 1, reach[1])
        reach[1] += is_whole(reach[0], reach[1] + 1)
    shares = ((each / (n + 1)).clamp(max=1) for each, n in zip(offsets, reach, strict=True))
    return torch.outer(*((1 + torch.cos(torch.pi * share)) / 2 for share in shares))
