"""Filtering along the last axis."""

import torch
from torch import Tensor

_CACHED_CELLS = 2**17


def mirror_filtered(views: Tensor, response: Tensor) -> Tensor:
    """Mirrored rather than padded, views that are cut off have no edge to amplify."""

    def filtered(part: Tensor, gains: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(torch.cat([part, part.flip(-1)], -1))
        whole: Tensor = torch.fft.irfft(spectrum * gains)
        return whole[..., : part.shape[-1]]

    response = response.to(views)
    if views.requires_grad or not views.is_cpu or views.numel() <= _CACHED_CELLS:
        return filtered(views, response)
    # A few views at a time, so that their spectra take little memory and stay in the cache.
    result = torch.empty_like(views)
    gains = response.expand(*views.shape[:-1], -1)
    at_once = max(1, _CACHED_CELLS * views.shape[-2] // views.numel())
    for out, *part in zip(*(t.split(at_once, -2) for t in (result, views, gains)), strict=True):
        out.copy_(filtered(*part))
    return result
