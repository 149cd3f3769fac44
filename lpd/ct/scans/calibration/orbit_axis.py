"""The rotation axis's column, for orbits on which no row sees one slice from opposite sides."""

from contextlib import suppress

import numpy as np
from scipy.ndimage import map_coordinates

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.fbp.weights import is_whole_turn, view_shares
from lpd.ct.geometry import VolumeBeam
from lpd.ct.geometry.orbit import unit
from lpd.ct.scans.calibration.axis import estimate_axis
from lpd.ct.scans.geometry import axis_column, centred

_SLICES = 5
_LEVEL = np.radians(3)


def estimate(frames: Array, rays: VolumeBeam) -> tuple[float, bool]:
    """The axis's column from `(rows, views, cells)`, and whether it is sure."""
    if rays.orbit.elevation > _LEVEL and not rays.travels:
        return _by_symmetry(frames, rays) if is_whole_turn(rays) else (axis_column(rays), False)
    for _ in range(2):  # A slanted detector turns about the axis's column.
        column, is_sure = _by_slices(frames, rays)
        rays = centred(rays, column)
    return column, is_sure


def _by_slices(frames: Array, rays: VolumeBeam) -> tuple[float, bool]:
    """The median over a few heights, each taken as the sinogram of a circle."""
    orbit, found = rays.orbit, []
    spread = 0.15 * (np.ptp(orbit.heights) if rays.travels else orbit.seen_height)
    for height in orbit.heights.mean() + np.linspace(-spread, spread, _SLICES):
        views, sinogram = _sinogram_at(frames, rays, height)
        if sinogram.any():
            with suppress(LpdError):  # Too few views see it.
                found.append(estimate_axis(sinogram, rays.plane.views(views)))
    columns = [each.column for each in found if each.is_sure] or [each.column for each in found]
    if not columns:
        return axis_column(rays), False
    column = float(np.median(columns))
    scatter = np.median(np.abs(np.array(columns) - column))
    is_agreed = len(columns) >= 4 and scatter < 0.2
    return round(column, 2), bool(scatter <= 0.75 and (is_agreed or any(e.is_sure for e in found)))


def _sinogram_at(frames: Array, rays: VolumeBeam, height: float) -> tuple[Array, Array]:
    """Up to a turn of the views that see the axis there, as the circle's detector would have it."""
    orbit = rays.orbit
    aside = rays.detector_positions()[:, None] / rays.magnification
    cells, rows, _ = orbit.projected(aside * unit(orbit.motions)[:, None] + [0, 0, height])
    views = np.flatnonzero(np.abs(rows.mean(1)) <= rays.detector_rows / 2)
    extra = max(len(views) - round(2 * np.pi / orbit.angle_step), 0)
    views = views[extra // 2 :][: len(views) - extra]
    cells = cells[views] + (rays.detector_count - 1) / 2
    rows = rows[views] + (len(frames) - 1) / 2
    if rays.is_curved:  # as the circle's is
        cells = np.broadcast_to(np.arange(rays.detector_count), cells.shape)
    places = rows, np.broadcast_to(views[:, None], rows.shape), cells
    return views, map_coordinates(frames, places, order=1, mode="nearest")


def _by_symmetry(frames: Array, rays: VolumeBeam) -> tuple[float, bool]:
    """The mean of a whole turn's views is that of a round object, so it is its own mirror image."""
    mean = np.tensordot(view_shares(rays.angles, 2 * np.pi)[0], frames, (0, 1))
    count = mean.shape[1]
    faint = 0.01 * mean.var(1).mean() + 1e-30  # It keeps air, which is symmetric too, from winning.
    doubled = np.arange(count // 4, 2 * count - count // 4 - 1)  # twice the column
    mismatches = np.ones(len(doubled))
    for number, twice in enumerate(doubled):
        both = mean[:, max(twice - count + 1, 0) : twice + 1]
        difference = np.mean((both - both[:, ::-1]) ** 2)
        mismatches[number] = (difference + faint) / (2 * both.var(1).mean() + faint)
    best = int(np.clip(mismatches.argmin(), 1, len(doubled) - 2))
    before, least, after = mismatches[best - 1 : best + 2]
    shift = np.clip((before - after) / max(2 * (before + after - 2 * least), 1e-30), -1, 1)
    return round(float(doubled[best] + shift) / 2, 2), bool(least < 0.1)
