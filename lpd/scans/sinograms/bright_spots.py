"""Stray photons that hit the sensor itself: a few cells of one view, far too bright."""

import numpy as np

from lpd.common.array_type import Array
from lpd.physics.extent import noise_level
from lpd.physics.simd.jit import kernel
from lpd.scans.steps import Row

_WIDEST = 3  # cells


def remove(row: Row) -> None:
    views, cells = row.values.shape
    if views >= 8 and cells >= 4 * _WIDEST:
        some = row.values[:: max(1, views // 24)]
        margin = 0.04 * float(np.percentile(np.abs(some), 99)) + 6 * noise_level(some)
        row.bright_spots = _remove(row.values, np.float32(margin))


@kernel()
def _remove(p: Array, margin: float) -> int:
    """Replaces them from the views on either side, and counts their cells."""
    views, cells = p.shape
    count = 0
    for view in range(views):
        row = p[view]
        before, after = p[view - 1 if view else 2], p[view + 1 if view < views - 1 else view - 2]
        for cell in range(cells):
            if row[cell] > min(before[cell], after[cell]) - margin:
                continue
            near = slice(max(cell - 1, 0), cell + 2)
            left = row[cell - _WIDEST if cell >= _WIDEST else cell + _WIDEST]
            right = row[cell + _WIDEST if cell + _WIDEST < cells else cell - _WIDEST]
            low = min(before[near].min(), after[near].min(), left, right)
            high = max(before[near].max(), after[near].max(), left, right)
            # A crack seen end on is bright in one view too, but never brighter than air.
            slack = high - low if row[cell] > -margin else 0
            if row[cell] < low - margin - 2 * slack:
                row[cell] = (before[cell] + after[cell]) / 2
                count += 1
    return count
