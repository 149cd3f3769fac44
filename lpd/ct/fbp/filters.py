"""The sinogram side of filtered back-projection: ray weights and the windowed ramp."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from lpd.core.tensors import is_under_torch_func
from lpd.core.windows import WINDOWS, check_filter
from lpd.ct.fbp.weights import ray_weights
from lpd.ct.geometry import Geometry
from lpd.ct.geometry.fan import farthest_corner

# A few views are filtered at a time, so that their spectra stay in the cache.
_CACHED_CELLS = 2**19


class Filter(NamedTuple):
    name: str
    cutoff: float
    truncated: bool  # The object is wider than the detector.


def tail_margins(geometry: Geometry) -> tuple[int, int]:
    """The filter's tails that an offset detector needs, in cells before and after it."""
    if geometry.detector_offset == 0:
        return 0, 0
    reach = min(geometry.shadow_edge(farthest_corner(geometry)), 2 * geometry.outer_edge)
    ends = geometry.detector_positions()[[0, -1]] * [-1, 1]
    cells = np.ceil((reach - ends) / geometry.detector_spacing)
    before, after = cells.clip(0, 4 * geometry.detector_count)
    return int(before), int(after)


def filter_sinogram(
    sinogram: Tensor,
    geometry: Geometry,
    name: str,
    cutoff: float,
    margins: tuple[int, int] | None = None,
    truncated: bool = False,
) -> Tensor:
    """`margins` keeps that many cells of the filter's tails, and weighs an offset detector."""
    cells = geometry.detector_count
    before, after = margins or (0, 0)
    continued = cells // 2 if truncated else 0
    span = cells + continued + max(before, after)
    weights, response = _filter(geometry, name, cutoff, span, margins is not None)
    weights, response = weights.to(sinogram), response.to(sinogram)
    size = 2 * (len(response) - 1)
    fade = torch.linspace(0, math.pi / 2, continued + 2)[1:-1].cos().square().to(sinogram)
    front = max(before, continued)
    zeros = front - continued, size - front - cells - continued
    # Each gain stands twice, for a real and an imaginary part: a complex product is slower.
    gains = torch.stack([response, response], -1) / size

    def filtered(views: Tensor) -> Tensor:
        if continued:
            first, last = views[..., :3].mean(-1, True), views[..., -3:].mean(-1, True)
            views = torch.cat([first * fade.flip(0), views, last * fade], -1)
        spectrum = torch.view_as_real(torch.fft.rfft(pad(views, zeros))).mul_(gains)
        whole: Tensor = torch.fft.irfft(torch.view_as_complex(spectrum), size, norm="forward")
        return whole[..., front - before : front + cells + after]

    if sinogram.requires_grad or sinogram.device.type != "cpu" or is_under_torch_func():
        return filtered(sinogram * weights)
    # NumPy asks for huge pages, which cost less to touch for the first time than torch's.
    shape = *sinogram.shape[:-1], before + cells + after
    result = torch.from_numpy(np.empty(shape, response.numpy().dtype))
    weights = weights.expand(sinogram.shape[-2:])
    at_once = max(1, _CACHED_CELLS // (size * max(math.prod(sinogram.shape[:-2]), 1)))
    parts = (each.split(at_once, -2) for each in (sinogram, weights, result))
    for views, their_weights, out in zip(*parts, strict=True):
        out.copy_(filtered(views * their_weights))
    return result


@lru_cache(maxsize=4)
def _filter(
    geometry: Geometry, name: str, cutoff: float, span: int, has_tails: bool
) -> tuple[Tensor, Tensor]:
    check_filter(name, cutoff)
    size = max(64, 2 ** math.ceil(math.log2(2 * span)))
    if span > geometry.detector_count:
        size = min(part for part in (size * 5 // 8, size * 3 // 4, size) if part >= 2 * span)
    # Sampled in space rather than in frequency, the ramp keeps the image's mean (Kak and Slaney).
    distance = np.abs(np.rint(np.fft.fftfreq(size, 1 / size)))
    kernel = -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2
    kernel[0] = 0.25
    if geometry.is_curved:
        angle = geometry.fan_angles(distance * geometry.detector_spacing)
        kernel /= np.sinc(np.minimum(angle, 2.9) / np.pi) ** 2
    ramp = np.fft.rfft(kernel).real * geometry.magnification / geometry.detector_spacing
    frequency = np.linspace(0, 1, len(ramp)) / cutoff
    response = ramp * WINDOWS[name](frequency) * (frequency <= 1)
    return torch.from_numpy(ray_weights(geometry, has_tails)), torch.from_numpy(response)
