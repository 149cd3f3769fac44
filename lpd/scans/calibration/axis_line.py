"""The rotation axis over the detector's rows, from a few sinograms."""

import numpy as np

from lpd.common.array_type import Array
from lpd.physics.geometry import Geometry
from lpd.scans.calibration.axis import estimate_axis
from lpd.scans.notes import Doubt
from lpd.scans.steps import Axis

_CHANCE = 0.002
_LEAST_DRIFT = 0.6  # cells, from the first row to the last


def estimated(samples: dict[int, Array], geometry: Geometry) -> tuple[Axis, bool]:
    """The axis, and whether it is sure. `samples` are sinograms by row."""
    busiest = max(sinogram.std() for sinogram in samples.values())
    found = {
        row: estimate_axis(sinogram, geometry)
        for row, sinogram in samples.items()
        if sinogram.std() >= 0.15 * busiest
    }
    sure = {row: estimate for row, estimate in found.items() if estimate.is_sure}
    # Rows that only graze the object are the least to be trusted.
    busy = [row for row in found if samples[row].std() >= 0.3 * busiest]
    rows = np.array(list(sure or busy))
    columns = np.array([found[row].column for row in rows])
    axis = Axis(round(float(np.median(columns)), 2))
    scatter = np.median(np.abs(columns - axis.column))
    if len(rows) >= 4 and np.ptp(columns) > _LEAST_DRIFT / 2:
        from scipy.stats import linregress, theilslopes  # slow to import, and seldom needed

        tilt, at_zero = theilslopes(columns, rows, method="joint")[:2]
        off_the_line = np.median(np.abs(columns - at_zero - tilt * rows))
        # Among a handful of rows, half can lie on a line by chance.
        is_a_trend = linregress(rows, columns).pvalue < _CHANCE
        if is_a_trend and abs(tilt) * np.ptp(rows) > max(_LEAST_DRIFT, 10 * off_the_line):
            middle = (min(samples) + max(samples)) / 2
            axis = Axis(round(float(at_zero + tilt * middle), 2), middle, round(float(tilt), 6))
            scatter = off_the_line
    is_agreed = len(rows) >= 4 and scatter < 0.2 and found[rows[0]].mismatch < 1
    return axis, bool(scatter <= 0.75 and (sure or is_agreed))


def estimate_note(column: float, is_sure: bool) -> str:
    note = f"The rotation axis is estimated at column {column:.2f}"
    advice = "Try --axis with columns near it, and keep the sharpest."
    return f"{note}; --axis sets it." if is_sure else Doubt(f"{note}, but that is unsure. {advice}")


def doubts(found: float | None, column: float, geometry: Geometry, is_given: bool) -> list[str]:
    """A note if the data contradict an axis that was assumed or given."""
    views, cells = geometry.sinogram_shape
    if found is None or abs(found - column) <= max(
        1 if is_given else 0.3, cells / 1000, 60 / views - 1
    ):
        return []
    flags = f"--axis {found:.1f}"
    text = (
        f"The data put the rotation axis at column {found:.1f}, not at the "
        f"{'given' if is_given else 'assumed middle,'} {column:g}. If edges look doubled or soft, "
        f"pass {flags}"
    )
    return [Doubt(text, flags)]
