"""Matter far outside a detector's field, which no grid of a sensible size could hold.

A method that must explain it within its grid piles it up there, and every density rises.
"""

import warnings

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.errors import Doubtful
from lpd.physics.extent import is_cut_off
from lpd.physics.geometry import Geometry

# Radii, in those of the field of view. The grid holds what lies within the first, and FBP's fading
# ends amount to the second. To go past that, most of the view must look like so wide a cylinder.
_HELD, _AS_IN_FBP, _WIDEST = 1.37, 1.8, 3.0
_OUTER = 0.6  # The part of the detector beyond this is fitted.
_OTHER_FITS = 0.4, 0.8
_ROWS = 9  # that share a fit


def without_surroundings(line_integrals: Tensor, geometry: Geometry) -> Tensor:
    """One scan's data as if its object ended within the grid of `covering`."""
    beyond = _surroundings(line_integrals.detach().cpu().numpy(), geometry)
    if beyond is None:
        return line_integrals
    warnings.warn(
        "The object is far wider than the detector, so its densities may be off by a smooth "
        "amount. It was taken for a cylinder; --model fbp assumes another width.",
        Doubtful,
        stacklevel=2,
    )
    return line_integrals - torch.from_numpy(beyond).to(line_integrals)


def _surroundings(line_integrals: Array, geometry: Geometry) -> Array | None:
    """The line integrals `(..., 1, cells)` of what lies beyond the grid; None if nothing does.

    The object is taken for a cylinder on the axis. How flat the mean view is towards its ends
    gives that cylinder's radius, and its height there gives the density.
    """
    if geometry.is_tilted or not is_cut_off(line_integrals, geometry):
        return None
    distances = geometry.ray_distances() / geometry.field_radius
    if np.sum(np.abs(distances) > max(_OTHER_FITS)) < 3:
        return None
    profile = line_integrals.mean(-2, dtype=np.float64)
    if profile.ndim > 1:
        profile = uniform_filter1d(profile, _ROWS, axis=-2, mode="nearest")
    agreed = np.minimum(*(_radius(profile, distances, beyond) for beyond in _OTHER_FITS))
    radius = np.minimum(_radius(profile, distances, _OUTER), np.maximum(agreed, _AS_IN_FBP))
    if not (radius > _HELD).any():
        return None
    chords = np.sqrt(radius**2 - distances**2)
    is_outer = np.abs(distances) > _OUTER
    density = profile[..., is_outer].sum(-1, keepdims=True) / chords[..., is_outer].sum(
        -1, keepdims=True
    )
    shell: Array = density * (chords - np.sqrt(_HELD**2 - distances**2))
    return shell[..., None, :].astype(line_integrals.dtype)


def _radius(profile: Array, distances: Array, beyond: float) -> Array:
    """A cylinder's line integrals, squared, fall linearly with the square of their distance."""
    is_fitted = np.abs(distances) > beyond
    x = distances[is_fitted] ** 2
    y = profile[..., is_fitted] ** 2
    centred = x - x.mean()
    fall = -(y * centred).sum(-1, keepdims=True) / max((centred**2).sum(), 1e-12)
    level = y.mean(-1, keepdims=True)
    radius: Array = np.sqrt(x.mean() + level / np.maximum(fall, 1e-6 * level + 1e-300))
    return radius.clip(_HELD, _WIDEST)
