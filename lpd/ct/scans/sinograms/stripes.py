"""Cells whose gain differs from what the flats say. They draw stripes, and rings in the image."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter

from lpd.common.array_type import Array
from lpd.ct.extent import noise_level
from lpd.ct.scans.steps import Axis, Row

REMOVED = "Removed stripes, which would have been rings."
_MAX_VIEWS = 256
_EVERYWHERE = 0.02  # the usual cell's offset, over the object's depth
_STEEPEST_BAND = 0.7  # from one cell to the next, over the usual cell's offset


def remove(row: Row, axis: Axis) -> None:
    found = _without_passing(offsets(row.values), row.values)
    row.values -= _without_circles(found, axis.column_in(row.number))
    row.values -= _broad(row.values, found)


def _broad(line_integrals: Array, narrow: Array) -> Array:
    """Bands, on a detector whose every cell is off. Their size is bounded by the narrow stripes'.

    Circles about the axis look the same, but they are few, and those that faint are lost anyway.
    """
    usual = 1.48 * float(np.median(np.abs(narrow)))
    some = line_integrals[:: -(-len(line_integrals) // _MAX_VIEWS)]
    by_chance = noise_level(some) / np.sqrt(len(some))
    if usual < max(3 * by_chance, _EVERYWHERE * np.percentile(np.abs(some), 99)):
        return np.zeros(len(narrow), np.float32)
    width = min(len(narrow) / 20, 12)
    mean = _without_edges(some.mean(0), _STEEPEST_BAND * usual, width)
    trend = gaussian_filter1d(mean, width, mode="nearest")
    trend += gaussian_filter1d(mean - trend, 2 * width, mode="nearest")
    bands: Array = (mean - trend).clip(-2 * usual, 2 * usual)
    return bands


def _without_edges(profile: Array, steepest: float, width: float) -> Array:
    """Steeper steps are the object's rim or wall. They get the slope of their surroundings."""
    steps = np.diff(profile)
    is_gentle = ~maximum_filter1d(np.abs(gaussian_filter1d(steps, 1)) > steepest, 5)
    sums, counts = gaussian_filter1d([steps * is_gentle, is_gentle], width)
    return np.asarray(np.r_[0, np.where(is_gentle, steps, sums / (counts + 1e-6)).cumsum()], "f")


def offsets(line_integrals: Array, axis: float | None = None) -> Array:
    """What each cell adds to every view. Given the axis, circles about it are left alone."""
    views, cells = line_integrals.shape
    if cells < 16:
        return np.zeros(cells, np.float32)
    steps = np.sort(np.diff(line_integrals[:: -(-views // _MAX_VIEWS)]), 0)
    quarter = len(steps) // 4
    step = steps[quarter : len(steps) - quarter].mean(0)
    width = max(11, cells // 60 | 1)
    # With the slope taken out, an edge is a step, which a median keeps, and a stripe a pulse.
    found = np.zeros(cells)
    for _ in range(3):  # Stripes disturb the slope, so it is taken again without them.
        slope = median_filter(step - np.diff(found), width, mode="mirror")
        level = np.r_[0, np.cumsum(step - slope)]
        found = level - median_filter(level, width, mode="mirror")
    # Next to a sharp edge the slope is wrong. A plain median misses stripes there, but adds none.
    profile = np.r_[0, np.cumsum(step)]
    smooth = median_filter(profile, width, mode="mirror")
    is_edge = np.abs(np.diff(smooth) - slope) > 5 * 1.48 * np.median(np.abs(found))
    near_edge = maximum_filter1d(np.r_[is_edge, False], width - 2)
    found = np.where(near_edge, profile - smooth, found)
    result: Array = (found if axis is None else _without_circles(found, axis)).astype(np.float32)
    return result


def are_seen(line_integrals: Array, axis: float) -> bool:
    if len(line_integrals) < 45:
        return False
    lasting = np.abs(_lasting(line_integrals, axis)[0])
    by_chance = noise_level(line_integrals) / np.sqrt(min(len(line_integrals) / 3, _MAX_VIEWS))
    visible = 0.005 * np.percentile(np.abs(line_integrals), 99)
    strong = lasting > max(3 * by_chance, visible)
    return bool(strong.sum() >= 4 or lasting.max() > 8 * visible + 4 * by_chance)


def _lasting(line_integrals: Array, axis: float | None = None) -> tuple[Array, Array]:
    """The offsets that each third of the scan has, and how far the thirds differ.

    A stripe is there in all three; what an object draws comes and goes.
    """
    thirds = np.array([offsets(part, axis) for part in np.array_split(line_integrals, 3)])
    low, high = thirds.min(0), thirds.max(0)
    return np.clip(0, low, high), high - low


def _without_passing(found: Array, line_integrals: Array) -> Array:
    """A dense detail near the axis lingers on a few cells, but leaves them in some third."""
    if len(line_integrals) < 12:
        return found
    lasting, spread = _lasting(line_integrals[:: -(-len(line_integrals) // _MAX_VIEWS)])
    is_beyond_chance = np.abs(found - lasting) > 3 * np.median(spread)
    is_passing = is_beyond_chance & (np.abs(lasting) < np.abs(found) / 4)
    return np.where(maximum_filter1d(is_passing, 3), lasting, found)


def _without_circles(found: Array, axis: float) -> Array:
    """A rim or wall around the axis shows on both sides of it. A faulty cell has no twin."""
    cells = np.arange(len(found))
    mirror = np.rint(2 * axis - cells).astype(int)
    has_twin = (mirror >= 0) & (mirror < len(found)) & (np.abs(cells - axis) > 1.5)
    usual = 1.48 * np.median(np.abs(found))
    is_real = np.zeros(len(found), bool)
    for sign in (1, -1):
        twin = maximum_filter1d(sign * found, 3)[mirror.clip(0, len(found) - 1)]
        is_real |= has_twin & (
            np.minimum(sign * found, twin) > np.maximum(8 * usual, 0.3 * sign * found)
        )
    return np.where(maximum_filter1d(is_real, 3), 0, found)
