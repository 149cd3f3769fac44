"""The rotation axis over the detector's rows: as stated, or from a few sinograms."""

from contextlib import suppress

import numpy as np
from scipy.stats import theilslopes

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.physics.geometry import Geometry
from lpd.scans.calibration.axis import estimate_axis
from lpd.scans.options import ScanOptions
from lpd.scans.steps import Axis


def locate_axis(
    samples: dict[int, Array], rays: Geometry, options: ScanOptions, is_stated: bool, is_known: bool
) -> tuple[Axis, list[str]]:
    """With its notes. `samples` are sinograms by row, the busiest first."""
    if options.axis == "auto" or (options.axis is None and not (is_stated or is_known)):
        return _estimated(samples, rays)
    column = options.axis_column()
    is_given = is_stated or column is not None
    if column is None:
        column = (rays.detector_count - 1) / 2 - rays.detector_offset / rays.detector_spacing
    elif not 0 <= column <= (last := rays.detector_count - 1):
        raise LpdError(f"Column {column:g} is off the detector. Give --axis from 0 to {last}.")
    return Axis(column), _doubts(next(iter(samples.values())), rays, column, is_given)


def _estimated(samples: dict[int, Array], geometry: Geometry) -> tuple[Axis, list[str]]:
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
        tilt, at_zero = theilslopes(columns, rows, method="joint")[:2]
        off_the_line = np.median(np.abs(columns - at_zero - tilt * rows))
        if abs(tilt) * np.ptp(rows) > max(0.6, 10 * off_the_line):
            middle = (min(samples) + max(samples)) / 2
            axis = Axis(round(float(at_zero + tilt * middle), 2), middle, round(float(tilt), 6))
            scatter = off_the_line
    note = f"The rotation axis is estimated at column {axis.column:.2f}"
    if axis.tilt:
        note += f" in row {axis.middle:g}, tilted by {axis.tilt:.4f} columns a row, which is undone"
    is_agreed = len(rows) >= 4 and scatter < 0.2 and found[rows[0]].mismatch < 1
    if scatter <= 0.75 and (sure or is_agreed):
        return axis, [f"{note}; --axis sets it."]
    advice = "Try --axis with columns near it, and keep the sharpest."
    return axis, [f"{note}, but that is unsure. {advice}"]


def _doubts(sinogram: Array, geometry: Geometry, column: float, is_given: bool) -> list[str]:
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
