"""The sinogram side of filtered back-projection: ray weights and the windowed ramp."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lpd.errors import LpdError, one_of, positive_number
from lpd.physics.geometry import FanBeam, Geometry
from lpd.physics.redundancy import view_shares

Array = NDArray[Any]

# Each takes frequency over cutoff, from 0 to 1.
WINDOWS: dict[str, Callable[[Array], Array]] = {
    "ramp": np.ones_like,
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


def check_filter(name: str, cutoff: float) -> None:
    one_of("filter", name, WINDOWS)
    if positive_number("cutoff", cutoff) > 1:
        raise LpdError(f"cutoff is a share of the Nyquist frequency: at most 1, not {cutoff}.")


def filter_sinogram(sinogram: Tensor, geometry: Geometry, name: str, cutoff: float) -> Tensor:
    weights, response = _filter(geometry, name, cutoff)
    size = 2 * (len(response) - 1)
    spectrum = torch.fft.rfft(sinogram * torch.from_numpy(weights).to(sinogram), size)
    filtered: Tensor = torch.fft.irfft(spectrum * torch.from_numpy(response).to(sinogram), size)
    return filtered[..., : geometry.detector_count]


@lru_cache(maxsize=4)
def _filter(geometry: Geometry, name: str, cutoff: float) -> tuple[Array, Array]:
    check_filter(name, cutoff)
    size = max(64, 2 ** math.ceil(math.log2(2 * geometry.detector_count)))
    # Sampled in space rather than in frequency, the ramp keeps the image's mean (Kak and Slaney).
    distance = np.abs(np.fft.fftfreq(size, 1 / size))
    kernel = -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2
    kernel[0] = 0.25
    ramp = np.fft.rfft(kernel).real * geometry.magnification / geometry.detector_spacing
    frequency = np.linspace(0, 1, len(ramp)) / cutoff
    return _ray_weights(geometry), ramp * WINDOWS[name](frequency) * (frequency <= 1)


def _ray_weights(geometry: Geometry) -> Array:
    """The angle that each ray stands for, shared among the rays that measure the same line."""
    shares, start, arc = view_shares(geometry.angles, geometry.period)
    if not isinstance(geometry, FanBeam):
        return shares[:, None]
    distance = geometry.source_distance + geometry.detector_distance
    fan_angle = np.arctan(geometry.detector_positions() / distance)
    weights = shares[:, None] * np.cos(fan_angle)
    if arc == geometry.period:
        return weights / 2

    def presence(angle: Array) -> Array:
        """One inside the scanned arc, falling smoothly to zero at its ends (Noo et al. 2002)."""
        position = (angle - start) % geometry.period
        depth = np.clip(np.minimum(position, arc - position) / math.radians(15), 0, 1)
        return np.sin(depth * np.pi / 2) ** 2

    own = presence(geometry.angles[:, None]) + 1e-12
    opposite = presence(geometry.angles[:, None] + np.pi - 2 * fan_angle)
    return weights * own / (own + opposite)
