"""Filtered back-projection, of slices and of volumes.

It back-projects pixel by pixel, not with the ray transform's transpose, which lacks the fan's
distance weight and leaves moire where rays lie further apart than pixels.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.core.tensors import as_batch, unbatch
from lpd.core.windows import check_filter
from lpd.ct.fbp.backprojection import Layout, backproject, layout, needs_torch
from lpd.ct.fbp.filters import Filter, filter_sinogram, tail_margins
from lpd.ct.fbp.volumes import of_volume
from lpd.ct.geometry import Geometry, crosses_slices, require_geometry
from lpd.ct.projectors.fourier import FourierProjector, suits_fourier
from lpd.simd.registers import WIDTH

# In cycles per cell. With what lies above 0.5, edges are as sharp as from `backproject`.
_BAND = 0.8


def fbp(
    sinogram: Tensor,
    geometry: Geometry,
    filter: str = "hann",
    cutoff: float = 1.0,
    *,
    truncated: bool = False,
) -> Tensor:
    """Reconstructs `(..., *image_shape)` from line integrals `(..., *sinogram_shape)`.

    `filter` is ramp, shepp-logan, cosine, hamming or hann. `cutoff` is the highest frequency
    kept, as a share of the detector's Nyquist frequency. `truncated` continues each view past the
    detector's ends, for an object that is wider than it.

    The result is attenuation per mm. A cone gets FDK, and a helix weighted FBP.

    >>> round(float(lpd.fbp(sinogram, geometry, "ramp")[12:20, 12:20].mean()), 2)
    0.02
    """
    require_geometry(geometry)
    check_filter(filter, cutoff)
    batch = as_batch(sinogram, geometry.sinogram_shape, "a sinogram")
    reconstruct = partial(
        _of_batch, geometry=geometry, filter=filter, cutoff=cutoff, truncated=truncated
    )
    return unbatch(_apply(reconstruct, batch), sinogram)


def _apply(reconstruct: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
    if torch.func.debug_unwrap(batch) is batch:
        return reconstruct(batch)
    images: Tensor = _UnderTransforms.apply(batch, reconstruct)  # vmap, grad or jvp
    return images


class _UnderTransforms(torch.autograd.Function):
    """The kernels need plain tensors. FBP is linear, so each rule of torch.func is FBP again."""

    @staticmethod
    def forward(batch: Tensor, reconstruct: Callable[[Tensor], Tensor]) -> Tensor:
        return reconstruct(batch.detach()).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.shape, ctx.reconstruct = inputs[0].shape, inputs[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        zeros = torch.zeros(ctx.shape, dtype=gradients[0].dtype, device=gradients[0].device)
        transpose = torch.func.vjp(ctx.reconstruct, zeros)[1]
        return transpose(gradients[0])[0], None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return _UnderTransforms.apply(tangents[0], ctx.reconstruct)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        batches = inputs[0].movedim(in_dims[0], 0)
        images = _UnderTransforms.apply(batches.flatten(0, 1), inputs[1])
        return images.unflatten(0, batches.shape[:2]), 0


def _of_batch(
    batch: Tensor, geometry: Geometry, filter: str, cutoff: float, truncated: bool
) -> Tensor:
    if len(batch) == 0:
        images = batch.new_zeros(0, *geometry.image_shape)
    elif crosses_slices(geometry):
        settings = Filter(filter, cutoff, truncated)
        images = torch.stack([of_volume(data, geometry, settings) for data in batch])
    else:
        parts = [
            _of_slices(part, geometry.plane, filter, cutoff, truncated)
            for part in batch.flatten(0, -3).split(WIDTH)
        ]
        images = (torch.cat(parts) if len(parts) > 1 else parts[0]).view(-1, *geometry.image_shape)
    return images


def first_fbp(sinogram: Tensor, geometry: Geometry, filter: str, cutoff: float) -> Tensor:
    """What networks start from: `fbp` without its care for an offset detector.

    Stored weights were trained on this image, so it cannot change.
    """
    if geometry.is_volume or geometry.is_curved or len(sinogram) == 0:
        return fbp(sinogram, geometry, filter, cutoff)
    batch = as_batch(sinogram, geometry.sinogram_shape, "a sinogram")
    where = layout(geometry, geometry.detector_positions()[0], geometry.detector_spacing)

    def reconstruct(sinograms: Tensor) -> Tensor:
        return backproject(filter_sinogram(sinograms, geometry, filter, cutoff), where)

    return unbatch(_apply(reconstruct, batch), sinogram)


def _of_slices(
    batch: Tensor, geometry: Geometry, filter: str, cutoff: float, truncated: bool
) -> Tensor:
    views, where = _filtered(batch, geometry, filter, cutoff, truncated)
    if suits_fourier(geometry) and not needs_torch(views):
        return _interpolator(geometry, views.shape[-1], where.maps.tobytes()).backproject(views)
    return backproject(views, where)


@lru_cache(maxsize=1)
def _interpolator(geometry: Geometry, cells: int, maps: bytes) -> FourierProjector:
    """A projector whose transpose interpolates each view linearly, as `backproject` does."""
    a, b, _, _, centre = np.frombuffer(maps).reshape(-1, 5).T
    centre = centre + a * geometry.centre[0] + b * geometry.centre[1]
    per_pixel = np.stack([-b * geometry.pixel_size, a * geometry.pixel_size, centre - 1], 1)
    return FourierProjector(
        geometry.image_shape, cells, per_pixel, widths=1.0, areas=1.0, band=_BAND
    )


def _filtered(
    batch: Tensor, geometry: Geometry, filter: str, cutoff: float, truncated: bool
) -> tuple[Tensor, Layout]:
    margins = tail_margins(geometry)
    views = filter_sinogram(batch, geometry, filter, cutoff, margins, truncated)
    spacing = geometry.detector_spacing
    first = geometry.detector_positions()[0] - margins[0] * spacing
    if geometry.is_curved:
        views, first, spacing = _flattened(views, geometry, first)
    return views, layout(geometry, first, spacing)


def _flattened(views: Tensor, geometry: Any, first: float) -> tuple[Tensor, float, float]:
    """Filtered views of a curved detector, on a flat one with cells half as wide."""
    distance = geometry.source_distance + geometry.detector_distance
    step = geometry.detector_spacing
    count = views.shape[-1]
    ends = distance * np.tan(
        (np.array([first, first + (count - 1) * step]) / distance).clip(-1.4, 1.4)
    )
    angles = np.arctan(np.arange(ends[0], ends[1] + step / 4, step / 2) / distance)
    cells = torch.from_numpy((angles * distance - first) / step).clamp(0, count - 1)
    below = cells.long().to(views.device)
    above = (below + 1).clamp(max=count - 1)
    flat = torch.lerp(views[..., below], views[..., above], cells.frac().to(views))
    return flat * torch.from_numpy(np.cos(angles) ** 2).to(views), ends[0], step / 2
