"""The rotation axis over the detector's rows, from a few sinograms."""

from typing import NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry
from lpd.ct.scans.calibration.axis import estimate_axis
from lpd.ct.scans.steps import Axis

_CHANCE = 0.002
_MIN_DRIFT = 0.6  # cells, from the first row to the last


class _Trend(NamedTuple):
    tilt: float  # columns a row
    at_row_zero: float
    scatter: float  # of the columns about the line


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
    scatter = float(np.median(np.abs(columns - axis.column)))
    trend = _trend(rows, columns)
    if trend is not None:
        middle = (min(samples) + max(samples)) / 2
        axis = Axis(round(trend.at_row_zero + trend.tilt * middle, 2), middle, round(trend.tilt, 6))
        scatter = trend.scatter
    is_agreed = len(rows) >= 4 and scatter < 0.2 and found[rows[0]].mismatch < 1
    return axis, bool(scatter <= 0.75 and (sure or is_agreed))


def _trend(rows: Array, columns: Array) -> _Trend | None:
    """The line through the rows' columns, if they drift by clearly more than they scatter."""
    if len(rows) < 4 or not np.ptp(columns) > _MIN_DRIFT / 2:
        return None
    from scipy.stats import linregress, theilslopes  # slow to import, and seldom needed

    tilt, at_row_zero = theilslopes(columns, rows, method="joint")[:2]
    scatter = np.median(np.abs(columns - at_row_zero - tilt * rows))
    # Among a handful of rows, half can lie on a line by chance.
    is_significant = linregress(rows, columns).pvalue < _CHANCE
    if is_significant and abs(tilt) * np.ptp(rows) > max(_MIN_DRIFT, 10 * scatter):
        return _Trend(float(tilt), float(at_row_zero), float(scatter))
    return None


def estimate_note(column: float) -> str:
    return f"The rotation axis is estimated at column {column:.2f}; --axis sets it."
