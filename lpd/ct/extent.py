"""How far the object reaches, as its line integrals show it."""

import math
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.fbp.weights import is_whole_turn
from lpd.ct.geometry import Geometry, VolumeBeam, crosses_slices

# How much further than the detector an object that it cuts off is taken to reach.
_BEYOND = 1.35
# A round object's shadow that falls to this share over the last cells ends within two more.
_STEEP = 0.65
_OFTEN = 0.08  # the share of views in which matter must reach an end of the detector
_WIDEST_PLATE = 2.0  # in radii of the field of view
_MAX_VIEWS = 96


def noise_level(line_integrals: Array, where_counted: bool = False) -> float:
    """Sigma from second differences along the detector, which hold little else but noise.

    `where_counted` leaves out cells that read nothing at all, as most do in a map of few counts.
    """
    rows = line_integrals.reshape(-1, line_integrals.shape[-1])
    curvature = np.abs(np.diff(rows[:: math.ceil(len(rows) / _MAX_VIEWS)], 2)) / np.sqrt(6)
    curvature = curvature[curvature > 0] if where_counted else curvature
    return float(1.4826 * np.median(curvature)) if curvature.size else 0.0


def shadow(line_integrals: Array, along_views: bool = False) -> tuple[Array, slice]:
    """Which rays of some of the views pass through matter, and which views those are.

    Noise is averaged over a few cells, or `along_views`, which keeps the shadow's edge sharp.
    """
    views = slice(None, None, math.ceil(line_integrals.shape[-2] / _MAX_VIEWS))
    some = line_integrals[..., views, :]
    width = max(3, some.shape[-1] // 100)
    smooth = np.abs(
        uniform_filter(
            some, (3 * width, 1) if along_views else (3, width), mode="nearest", axes=(-2, -1)
        )
    )
    # Noise that is spread over cells averages out more slowly than white noise.
    faint = max(0.05 * np.percentile(smooth, 99), 8 * noise_level(some) / math.sqrt(3 * width))
    return smooth > faint, views


def is_cut_off(line_integrals: Array, geometry: Geometry) -> bool:
    """Whether the object is wider than what the detector sees of it."""
    matter, views = shadow(line_integrals, along_views=True)
    at_ends, further_in = (
        np.abs(uniform_filter(line_integrals[..., views, [n, -1 - n]], 9, mode="nearest", axes=-2))
        for n in _end_and_further_in(line_integrals)
    )
    ends = matter[..., [0, -1]] & (at_ends >= _STEEP * further_in)
    shares = ends.mean(-2).reshape(-1, 2).max(0)
    if is_whole_turn(geometry) and abs(geometry.detector_offset) > geometry.detector_spacing:
        shares = shares[int(geometry.detector_offset > 0)]  # The far end covers for the near one.
    return bool(np.max(shares) > _OFTEN)


def _end_and_further_in(views: Array) -> tuple[int, int]:
    """The two cells, counted from an end, between which a shadow's fall is judged."""
    return 0, min(views.shape[-1] // 48, 3)


def _passes_an_end(views: Array) -> bool:
    """Whether something thin, such as a holder's post, moves in and out of the view."""
    at_ends, further_in = (
        np.stack([views[..., n : n + 3], views[..., ::-1][..., n : n + 3]]).mean(-1)
        for n in _end_and_further_in(views)
    )
    least = max(0.05 * np.percentile(np.abs(views), 99), 3 * noise_level(views))
    rises = at_ends - np.median(at_ends, -1, keepdims=True) > least
    rises &= at_ends >= _STEEP * further_in
    return bool((rises[0] ^ rises[1]).mean() > _OFTEN)  # A beam that flickers raises both ends.


def goes_on(line_integrals: Array) -> bool:
    """Whether the object reaches a detector's first or last row."""
    return bool(shadow(line_integrals)[0][..., [0, -1], :, :].mean((-2, -1)).max() > 0.02)


def is_plate(line_integrals: Array, geometry: Geometry) -> bool:
    """Whether sloping rays cross an object that is wider than their view."""
    return geometry.is_tilted and is_cut_off(line_integrals, geometry)


def lengths_in_plate(geometry: VolumeBeam, thickness: float) -> Array:
    """Of each ray, in a level plate that has no edge."""
    rows, orbit = geometry.detector_rows, geometry.orbit
    middle_row = orbit.along_middle_row()
    lengths = np.empty(geometry.sinogram_shape, np.float32)
    for row in range(rows):
        rays = orbit.rays_to(middle_row + (row - (rows - 1) / 2) * orbit.row_steps[:, None])
        lengths[row] = thickness * np.linalg.norm(rays, axis=-1) / np.abs(rays[..., 2]).clip(1e-6)
    return lengths


def needed_margin(line_integrals: Array, geometry: Geometry) -> int:
    """The pixels that a slice lacks on each side. Some of a volume's rows are enough to tell."""
    rows, columns = geometry.image_shape[-2:]
    step = max(rows, columns, 16) // 16  # Margins come in steps, so that slices share them.
    if crosses_slices(geometry) and is_plate(line_integrals, geometry):
        return step * max(math.ceil((_plate_reach(geometry) - min(rows, columns) / 2) / step), 0)
    matter, views = shadow(line_integrals)
    distances = geometry.ray_distances()
    is_wider = is_cut_off(line_integrals, geometry) or _passes_an_end(line_integrals[..., views, :])
    distances[[0, -1]] *= _BEYOND if is_wider else 1
    turned = geometry.angles[views, None] - geometry.fan_angles()
    cos, sin = np.cos(turned), np.sin(turned)
    distances = np.abs(distances - geometry.centre[0] * cos - geometry.centre[1] * sin)
    cos, sin = np.abs(cos), np.abs(sin)
    outside = (distances / geometry.pixel_size - (columns * cos + rows * sin) / 2) / (cos + sin)
    per_view = np.where(matter, outside, 0).max(-1).reshape(-1, len(turned)).max(0)
    # Smoothing has widened the shadow.
    blur = max(3, geometry.detector_count // 100) * geometry.cell_in_pixels / 2 + 1
    # Views that crowd along the grid's diagonal must not outvote those that need a margin.
    needed = np.percentile(per_view, 100 if is_wider else 95)
    return step * math.ceil(needed / step) if needed > blur else 0


def _plate_reach(geometry: VolumeBeam) -> float:
    """How many pixels from the grid's middle the rays cross its slices, within reason."""
    orbit = geometry.orbit.in_pixels(geometry.centre, geometry.pixel_size)
    corners = orbit.corners()
    rays = orbit.rays_to(corners)
    half = geometry.image_shape[0] / 2
    runs = rays[..., :2] / np.where(np.abs(rays[..., 2:]) > 1e-9, rays[..., 2:], 1e-9)
    places = [corners[..., :2] + runs * (z - corners[..., 2:]) for z in (-half, half)]
    field = geometry.field_radius + math.hypot(*geometry.centre[:2])
    return min(float(np.abs(places).max()), _WIDEST_PLATE * field / geometry.pixel_size)


def covering(line_integrals: Array, geometry: Geometry) -> Geometry:
    """The geometry with its grid grown to hold the object.

    An iterative method would otherwise pile what lies outside the image onto its rim.
    """
    matter, _ = shadow(line_integrals)
    shadowed_rows = matter.mean((-2, -1)) > 0.02
    if is_plate(line_integrals, geometry):
        shadowed_rows = np.zeros_like(shadowed_rows)  # It is taken to lie within the slices.
    return widened(geometry, geometry.grown(needed_margin(line_integrals, geometry), shadowed_rows))


def widened(geometry: Geometry, wanted: tuple[int, ...]) -> Geometry:
    """The geometry on a grid of that shape, or as near to it as the source allows."""
    shape = list(wanted)
    for _ in range(4):
        try:
            return geometry.replace(image_shape=shape)
        except LpdError:  # The source is in the way.
            shape = [
                n + (big - n) // 4 * 2 for n, big in zip(geometry.image_shape, shape, strict=True)
            ]
    return geometry


def cropped(images: Any, shape: tuple[int, ...]) -> Any:
    sides = zip(images.shape[-len(shape) :], shape, strict=True)
    return images[(..., *(slice((big - n) // 2, (big + n) // 2) for big, n in sides))]
