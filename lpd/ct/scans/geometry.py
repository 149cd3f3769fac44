"""From the rays of a scan's stored data to the geometry that it is reconstructed in."""

import itertools
import math
from typing import Any, TypeVar

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, whole_number
from lpd.ct.extent import shadow
from lpd.ct.fbp.helical import covered_heights
from lpd.ct.fbp.weights import is_displaced, is_whole_turn
from lpd.ct.geometry import Geometry, VolumeBeam, crosses_slices
from lpd.ct.geometry.base import frozen
from lpd.ct.scans.stated import Values

AnyGeometry = TypeVar("AnyGeometry", bound=Geometry)


def axis_column(geometry: Geometry) -> float:
    return (geometry.detector_count - 1) / 2 - geometry.detector_offset / geometry.detector_spacing


def centred(geometry: AnyGeometry, column: float) -> AnyGeometry:
    """The geometry with its rotation axis at that column."""
    if math.isclose(column, axis_column(geometry), rel_tol=0, abs_tol=1e-9):
        return geometry
    if geometry.beam == "vectors":  # Its offset is a mean over the views, and no argument.
        rays: Any = geometry
        moved: AnyGeometry = rays.with_detector(
            rays.detector_shape, (0, axis_column(rays) - column)
        )
        return moved
    offset = ((geometry.detector_count - 1) / 2 - column) * geometry.detector_spacing
    return geometry.replace(detector_offset=offset)


def turning_the_other_way(geometry: AnyGeometry) -> AnyGeometry:
    """The same gantry at the negated angles. Vectors must turn about z."""
    if geometry.beam != "vectors":
        return geometry.replace(angles=frozen(0.0 - geometry.angles))
    vectors = geometry.vectors().reshape(-1, 4, 3)
    sources = vectors[:, 0]
    turn = np.exp(-2j * np.arctan2(sources[:, 0], -sources[:, 1]))[:, None]
    level = (vectors[..., 0] + 1j * vectors[..., 1]) * turn
    vectors[..., 0], vectors[..., 1] = level.real, level.imag
    return geometry.replace(vectors=vectors)


def with_grid(rays: Geometry, values: Values, sinogram: Array, binning: int) -> Geometry:
    """By default the image fills the field of view, with a pixel per cell."""
    cell = rays.detector_spacing / rays.magnification
    width = rays.detector_count * cell
    if is_whole_turn(rays):
        seen = np.abs(rays.ray_distances())[shadow(sinogram)[0].mean(0) > 0.02]
        if is_displaced(rays) or width / 2 + 2 * cell < seen.max(initial=0):
            width = max(width, 2 * rays.field_radius)
    shape = values.get("image_shape")
    if shape is None:
        shape = [max(1, round(width / values.get("pixel_size", binning * cell)))] * 2
    centre = tuple(values.get("centre", (0, 0)))
    if not crosses_slices(rays):
        if len(centre) == 3:
            raise LpdError(
                "--centre takes a z only for a cone. Use X,Y, and pick rows by --slices."
            )
        shape = rays.plane.replace(image_shape=shape, pixel_size=1e-12).image_shape
        pixel_size = values.get("pixel_size", width / max(shape))
        return _changed(rays, image_shape=shape, pixel_size=pixel_size, centre=centre)
    if np.shape(shape) not in ((2,), (3,)):
        raise LpdError(f"image_shape must be (slices, rows, columns), not {shape!r}.")
    sides = [whole_number("image_shape", side) for side in shape]
    pixel_size = values.get("pixel_size", width / max(sides[-2:]))
    if len(sides) == 2:
        height = values.get("thickness") or _seen_height(rays, width)
        sides.insert(0, max(1, round(height / pixel_size)))
    if len(centre) == 2:
        centre = *centre, values.get("height", rays.centre[2])
    return _changed(rays, image_shape=tuple(sides), pixel_size=pixel_size, centre=centre)


def require_seen(geometry: Geometry) -> None:
    """A region that no ray crosses would read as air."""
    half = np.array(geometry.image_shape[::-1]) * geometry.pixel_size / 2
    gaps = (np.abs(geometry.centre[:2]) - half[:2]).clip(0)
    is_outside = math.hypot(*gaps) > geometry.field_radius
    if crosses_slices(geometry):
        orbit = geometry.orbit
        if geometry.is_tilted or abs(orbit.axis[2]) != 1:
            lattice = np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=3)))
            cells, rows, _ = orbit.projected((geometry.centre + lattice * half)[None])
            sides = geometry.detector_count / 2, geometry.detector_rows / 2
            is_outside = not ((np.abs(cells) < sides[0]) & (np.abs(rows) < sides[1])).any()
        else:
            reach = np.ptp(orbit.heights) / 2 + orbit.seen_height / 2 + half[2]
            middle = (orbit.heights.min() + orbit.heights.max()) / 2
            is_outside |= abs(geometry.centre[2] - middle) > reach
    if is_outside and any(geometry.centre):
        place = ",".join(f"{each:g}" for each in geometry.centre)
        raise LpdError(f"The region about --centre {place} lies outside what the scan sees.")


def _changed(geometry: Geometry, **wanted: Any) -> Geometry:
    changes = {key: value for key, value in wanted.items() if value != getattr(geometry, key)}
    return geometry.replace(**changes) if changes else geometry


def _seen_height(rays: VolumeBeam, width: float) -> float:
    """The height of a volume, about the grid's middle, that holds what the scan covers."""
    orbit = rays.orbit
    if abs(orbit.axis[2]) != 1:
        return width
    ends = orbit.heights.mean() + np.array([-1, 1]) * orbit.seen_height / 2
    if rays.travels:
        ends = np.array(covered_heights(rays))
    return round(2 * float(np.abs(ends - rays.centre[2]).max()), 9)


def kept_views(geometry: Geometry, wanted: int | None, keeps_repeat: bool = False) -> Any:
    """Drops a last view that repeats the first, then thins the rest evenly."""
    angles = geometry.angles
    turns = abs(angles[-1] - angles[0]) / geometry.period
    is_repeat = round(turns) >= 1 and math.isclose(turns, round(turns), abs_tol=1e-5)
    drops_last = is_repeat and not keeps_repeat and not geometry.travels
    count = len(angles) - 1 if drops_last else len(angles)
    wanted = count if wanted is None else whole_number("--views", wanted, most=count)
    return np.arange(wanted) * count // wanted


def reduced(geometry: Geometry, views: Any, binning: int, row_binning: int = 1) -> Any:
    """After thinning the views and averaging pixels; left-over ones at the end are dropped."""
    if len(geometry.angles[views]) < len(geometry.angles):
        geometry = geometry.views(views)
    if binning == row_binning == 1:
        return geometry
    cells, left_over = divmod(geometry.detector_count, binning)
    if crosses_slices(geometry):
        rows, rows_left_over = divmod(geometry.detector_rows, row_binning)
        shift = -rows_left_over / 2, -left_over / 2
        return geometry.with_detector((rows, cells), shift, (row_binning, binning))
    return geometry.replace(
        detector_count=cells,
        detector_spacing=geometry.detector_spacing * binning,
        detector_offset=geometry.detector_offset - left_over * geometry.detector_spacing / 2,
    )
