"""Matter far outside a detector's field, which no grid of a sensible size could hold.

A method that must explain it within its grid piles it up there, and every density rises.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from scipy.sparse import csr_array
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.errors import Doubtful
from lpd.ct.extent import is_cut_off
from lpd.ct.geometry import Geometry

# Radii, in those of the field of view. The grid holds what lies within the first, and FBP's fading
# ends amount to the second. To go past that, most of the view must look like so wide a cylinder.
_HELD, _AS_IN_FBP, _WIDEST = 1.37, 1.8, 3.0
_OUTER = 0.6  # The part of the detector beyond this is fitted.
_OTHER_FITS = 0.4, 0.8
_ROWS = 9  # that share a fit
_VIEWS, _CELLS = 48, 96  # the most that are fitted
_GRAZING = 0.25  # Rays below this share of the longest may have missed the cylinder.
_FURTHEST = 0.6  # its centre from the axis, in its widths
_REWEIGHTINGS = 6


def without_surroundings(line_integrals: Tensor, geometry: Geometry) -> Tensor:
    """One scan's data as if its object ended within the grid of `covering`."""
    beyond = _surroundings(line_integrals.detach().cpu().numpy(), geometry)
    if beyond is None:
        return line_integrals
    warnings.warn(
        "The object is far wider than the detector, so its densities may be off by a smooth "
        "amount. It was taken for a cylinder; FBP assumes another width.",
        Doubtful,
        stacklevel=2,
    )
    return line_integrals - torch.from_numpy(beyond).to(line_integrals)


def _surroundings(line_integrals: Array, geometry: Geometry) -> Array | None:
    """The line integrals of what lies beyond the grid; None if nothing does.

    The object is taken for a cylinder. How flat the views are towards their ends gives its radius,
    how they slope gives its centre, and their height gives its density.
    """
    if geometry.is_tilted or not is_cut_off(line_integrals, geometry):
        return None
    distances = geometry.ray_distances() / geometry.field_radius
    if np.sum(np.abs(distances) > max(_OTHER_FITS)) < 3:
        return None
    normals = np.exp(1j * (geometry.angles[:, None] - geometry.fan_angles()))
    normals = np.broadcast_to(normals, line_integrals.shape[-2:])
    rows = line_integrals.reshape(-1, *normals.shape)
    means = _means_by_direction(geometry.angles)
    cells = np.s_[:: math.ceil(len(distances) / _CELLS)]
    some = uniform_filter([means @ row for row in rows], (_ROWS, 1, cells.step), mode="nearest")
    rays = distances[cells], (means @ normals)[:, cells]
    cylinders = [_cylinder(row[:, cells], *rays) for row in some]
    if not any(each.radius + abs(each.centre) > _HELD for each in cylinders):
        return None
    shells = np.empty_like(rows)
    for shell, cylinder in zip(shells, cylinders, strict=True):
        shell[:] = cylinder.beyond_grid(distances, normals)
    return shells.reshape(line_integrals.shape)


class _Cylinder(NamedTuple):
    """Lengths are in radii of the field of view, and places are complex numbers."""

    radius: float
    centre: complex
    density: float = 1.0

    def chords(self, distances: Array, normals: Array) -> tuple[Array, Array]:
        """Where the middle of each ray's chord lies along it, and half the chord's length."""
        seen = self.centre * normals.conj()
        return seen.imag, np.sqrt((self.radius**2 - (distances - seen.real) ** 2).clip(0))

    def beyond_grid(self, distances: Array, normals: Array) -> Array:
        middle, half = self.chords(distances, normals)
        held = np.sqrt(_HELD**2 - distances**2)
        within = (np.minimum(middle + half, held) - np.maximum(middle - half, -held)).clip(0)
        beyond: Array = self.density * (2 * half - within)
        return beyond


def _means_by_direction(angles: Array) -> csr_array:
    """A matrix that merges the views that look the same way, so that a crowd counts once."""
    directions = (angles % (2 * np.pi) * _VIEWS / (2 * np.pi)).astype(int)
    _, groups, counts = np.unique(directions, return_inverse=True, return_counts=True)
    return csr_array((1 / counts[groups], (groups, np.arange(len(angles)))))


def _cylinder(views: Array, distances: Array, normals: Array) -> _Cylinder:
    rays = views, *np.broadcast_arrays(distances, normals)
    in_matter = np.abs(views) > _GRAZING * np.abs(views).max()

    def beyond(distance: float) -> list[Array]:
        return [each[in_matter & (np.abs(distances) > distance)] for each in rays]

    if len(beyond(max(_OTHER_FITS))[0]) < _VIEWS / 8:
        return _Cylinder(0, 0j, 0)
    values, *outer = beyond(_OUTER)
    width, slope = _shape(values, *outer)
    agreed = min(_shape(*beyond(distance))[0] for distance in _OTHER_FITS)
    width = min(width, max(agreed, _AS_IN_FBP))
    centre = slope * width**2 / 2
    centre /= max(1, abs(centre) / (_FURTHEST * width))
    cylinder = _Cylinder(math.sqrt(width**2 + abs(centre) ** 2 / 2), centre)
    return cylinder._replace(density=values.sum() / (2 * cylinder.chords(*outer)[1].sum()))


def _shape(values: Array, distances: Array, normals: Array) -> tuple[float, complex]:
    """The width at which the mean view would end, and the views' slope over their height.

    A cylinder's line integrals, squared, are a quadratic in the ray's distance from the axis.
    """
    turning = [
        part for each in (distances * normals, normals**2) for part in (each.real, each.imag)
    ]
    terms = np.stack([np.ones(len(values)), -(distances**2), *turning], 1)
    squares, weights = values**2 / np.mean(values**2), np.ones(len(values))
    ridge = np.diag([0, 1e-9, *[1e-3] * 4])  # A short arc does not tell the centre.
    for _ in range(_REWEIGHTINGS):  # towards least absolute errors, which inclusions do not pull
        weighted = terms.T * weights / weights.sum()
        fit = np.linalg.solve(weighted @ terms + ridge, weighted @ squares)
        errors = np.abs(squares - terms @ fit)
        weights = 1 / np.maximum(errors, np.median(errors) / 2 + 1e-9)
    level = max(fit[0], 1e-9)
    width = math.sqrt(level / max(fit[1], level / _WIDEST**2))
    return max(width, 1), complex(*fit[2:4]) / level
