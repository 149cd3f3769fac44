"""Filtered back-projection.

It back-projects pixel by pixel, not with the ray transform's transpose, which lacks the fan's
distance weight and leaves moire where rays lie further apart than pixels.
"""

from typing import Any

import numpy as np
import torch
from numba import njit, prange
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from lpd.physics.filters import filter_sinogram
from lpd.physics.geometry import FanBeam, Geometry
from lpd.physics.ray_transform import as_batch, unbatch
from lpd.physics.threads import follow_torch_threads

Array = NDArray[Any]


def fbp(sinogram: Tensor, geometry: Geometry, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
    """Reconstructs `(..., rows, columns)` from line integrals `(..., angles, detector)`.

    `filter` is ramp, shepp-logan, cosine, hamming or hann. `cutoff` is the highest frequency
    kept, as a share of the detector's Nyquist frequency.
    """
    batch = as_batch(sinogram, geometry.sinogram_shape, "a sinogram")
    if len(batch) == 0:
        return unbatch(batch.new_zeros(0, *geometry.image_shape), sinogram)
    filtered = pad(filter_sinogram(batch, geometry, filter, cutoff), (1, 2))
    if filtered.requires_grad or filtered.device.type != "cpu":
        return unbatch(_smear_with_torch(filtered, geometry), sinogram)
    follow_torch_threads()
    images = filtered.new_zeros(len(filtered), *geometry.image_shape)
    layout = [array.astype(images.numpy().dtype) for array in _layout(geometry)]
    for views, image in zip(filtered.contiguous().numpy(), images.numpy(), strict=True):
        _smear(views, image, *layout)
    return unbatch(images, sinogram)


def _layout(geometry: Geometry) -> tuple[Array, Array, Array]:
    """Pixel centres x and y, and per view the map from them to a padded detector cell.

    cell = (a x + b y) / (1 + c x + d y) + centre, and the denominator is the relative depth.
    """
    rows, columns = geometry.image_shape
    x = (np.arange(columns) - (columns - 1) / 2) * geometry.pixel_size
    y = ((rows - 1) / 2 - np.arange(rows)) * geometry.pixel_size
    cos, sin = np.cos(geometry.angles), np.sin(geometry.angles)
    cells = geometry.magnification / geometry.detector_spacing
    depth = 1 / geometry.source_distance if isinstance(geometry, FanBeam) else 0.0
    centre = np.full_like(cos, 1 - geometry.detector_positions()[0] / geometry.detector_spacing)
    return x, y, np.stack([cells * cos, cells * sin, -depth * sin, depth * cos, centre], axis=1)


@njit(parallel=True, cache=True, fastmath={"contract"}, error_model="numpy")
def _smear(views: Array, image: Array, x: Array, y: Array, maps: Array) -> None:
    zero, one, last = x.dtype.type(0), x.dtype.type(1), x.dtype.type(views.shape[1] - 2)
    for row in prange(len(y)):
        cells = np.empty(len(x), np.uint32)
        left, right = np.empty_like(x), np.empty_like(x)
        for view in range(len(views)):
            a, b, c, d, centre = maps[view]
            along, deep = b * y[row], one + d * y[row]
            # Two loops, so that the arithmetic is vectorised although the look-ups are not.
            for i in range(len(x)):
                nearness = one / (deep + c * x[i])
                cell = min(max((a * x[i] + along) * nearness + centre, zero), last)
                cells[i] = np.int32(cell)
                right[i] = (cell - np.floor(cell)) * nearness * nearness
                left[i] = nearness * nearness - right[i]
            for i in range(len(x)):
                below, above = cells[i], np.uint32(cells[i] + 1)
                image[row, i] += left[i] * views[view, below] + right[i] * views[view, above]


def _smear_with_torch(views: Tensor, geometry: Geometry) -> Tensor:
    """The same sum on any device, and differentiable."""
    x, y, maps = (torch.from_numpy(array).to(views) for array in _layout(geometry))
    images = views.new_zeros(len(views), *geometry.image_shape)
    at_once = max(1, 2**23 // images.numel())
    for chunk in torch.arange(len(maps), device=views.device).split(at_once):
        a, b, c, d, centre = maps[chunk].T[..., None, None]
        nearness = 1 / (1 + c * x + d * y[:, None])
        cell = ((a * x + b * y[:, None]) * nearness + centre).clamp(0, views.shape[-1] - 2)
        view, below = chunk[:, None, None], cell.long()
        values = torch.lerp(views[:, view, below], views[:, view, below + 1], cell - below)
        images = images + (values * nearness**2).sum(1)
    return images
