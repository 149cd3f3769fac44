"""What a few slices tell of a whole scan: where its axis is, and what the user should know."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.stats import theilslopes

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.physics.fbp.weights import is_whole_turn, view_shares
from lpd.physics.geometry import FanBeam, Geometry
from lpd.scans.calibration.axis import estimate_axis, turns_the_other_way
from lpd.scans.sinograms import stripes

WIDE_CONE = np.radians(2)  # from the mid-plane


class Axis(NamedTuple):
    column: float
    middle: float = 0.0  # the row in which it has that column
    lean: float = 0.0  # columns per row


def find_axis(samples: dict[int, Array], geometry: Geometry) -> tuple[Axis, str]:
    """`samples` are sinograms by row, the busiest first."""
    busiest = next(iter(samples.values())).std()
    found = {
        row: estimate_axis(sinogram, geometry)
        for row, sinogram in samples.items()
        if sinogram.std() >= 0.15 * busiest
    }
    sure = {row: estimate for row, estimate in found.items() if estimate.is_sure}
    rows = np.array(list(sure or found))
    columns = np.array([found[row].column for row in rows])
    axis = Axis(round(float(np.median(columns)), 2))
    scatter = np.median(np.abs(columns - axis.column))
    if len(rows) >= 4:
        lean, at_zero = theilslopes(columns, rows, method="joint")[:2]
        off_the_line = np.median(np.abs(columns - at_zero - lean * rows))
        if abs(lean) * np.ptp(rows) > max(0.6, 10 * off_the_line):
            middle = (min(samples) + max(samples)) / 2
            axis = Axis(round(float(at_zero + lean * middle), 2), middle, round(float(lean), 6))
            scatter = off_the_line
    note = f"The rotation axis is estimated at column {axis.column:.2f}"
    if axis.lean:
        note += f" in row {axis.middle:g}, tilted by {axis.lean:.4f} columns a row, which is undone"
    if scatter > 0.75 or not (
        sure or (len(rows) >= 4 and scatter < 0.2 and found[rows[0]].mismatch < 1)
    ):
        return (
            axis,
            f"{note}, but that is unsure. Try --axis with columns near it, and keep the sharpest.",
        )
    return axis, f"{note}; --axis sets it."


def doubt_axis(sinogram: Array, geometry: Geometry, column: float, is_given: bool) -> list[str]:
    """For an axis that was assumed or given rather than estimated."""
    with suppress(LpdError):
        found = estimate_axis(sinogram, geometry)
        slack = max(
            1.0 if is_given else 0.3, geometry.detector_count / 1000, 60 / len(sinogram) - 1
        )
        if found.is_sure and abs(found.column - column) > slack:
            return [
                f"The data put the rotation axis at column {found.column:.2f}, not at the "
                f"{'given' if is_given else 'assumed middle,'} {column:g}. If edges look doubled "
                f"or soft, pass --axis {found.column:.1f}"
            ]
    return []


def remarks(sinogram: Array, geometry: Geometry, column: float, rings: bool) -> list[str]:
    notes = []
    if rings:
        notes.append("Removed stripes, which would have been rings.")
    elif stripes.are_seen(sinogram, column):
        notes.append("The sinogram has stripes, which become rings. --rings removes them.")
    if isinstance(geometry, FanBeam) and turns_the_other_way(sinogram, geometry):
        first, last = -np.degrees(geometry.angles[[0, -1]]) + 0
        notes.append(
            "The data fit the opposite direction of rotation better, so the image will be "
            f"blurred. Negate the angles: --angles={first:g}:{last:g}"
        )
    is_displaced = (
        abs(geometry.detector_offset) > geometry.detector_count * geometry.detector_spacing / 8
    )
    if is_displaced and is_whole_turn(geometry):
        notes.append(
            "The axis is far to one side (half acquisition), so opposite views are joined."
        )
    if (arc := view_shares(geometry.angles, np.pi)[2]) < np.radians(160):
        notes.append(
            f"The views cover {np.degrees(arc):.0f} of 180 degrees. Edges along the missing rays "
            "are blurred or guessed."
        )
    return notes


def cone_remarks(geometry: Geometry, rows: int, row_spacing: float) -> list[str]:
    if not isinstance(geometry, FanBeam):
        return []
    distance = geometry.source_distance + geometry.detector_distance
    if (angle := np.arctan((rows - 1) / 2 * row_spacing / distance)) < WIDE_CONE:
        return []
    return [
        f"If these {rows} slices are one detector's rows, they form a cone of "
        f"{2 * np.degrees(angle):.1f} degrees, and fans distort the outer ones. Pass --beam cone."
    ]
