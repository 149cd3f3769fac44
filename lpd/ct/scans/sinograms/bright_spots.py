"""Stray photons that hit the sensor itself: a few cells of one view, far too bright."""

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.extent import noise_level
from lpd.ct.scans.steps import Row
from lpd.simd.jit import kernel

_WIDEST = 3  # cells
_SIGMAS = 6


def remove(row: Row, angles: Array) -> None:
    """Replaces them from the views at the angles on either side."""
    views, cells = row.values.shape
    if views < 8 or cells < 4 * _WIDEST:
        return
    some = row.values[:: max(1, views // 24)]
    margin = 0.04 * float(np.percentile(np.abs(some), 99)) + _SIGMAS * noise_level(some)
    order = np.argsort(angles, kind="stable")
    # How many cells a detail can move from each view to the next.
    reaches = np.ceil(np.minimum(np.diff(angles[order]), 1) * cells / 2).astype(np.int64) + 1
    one_count = np.float32(row.one_count or 0)
    spots = _found(row.values, order, reaches, np.float32(margin), one_count)
    for view, cell, before, after in spots:
        row.values[view, cell] = (row.values[before, cell] + row.values[after, cell]) / 2
    row.bright_spots = len(spots)


@kernel()
def _found(
    p: Array, order: Array, reaches: Array, least_margin: float, one_count: float
) -> list[tuple[int, int, int, int]]:
    """Each bright spot's view and cell, and the views on either side of it."""
    views, cells = p.shape
    spots = []
    for place in range(views):
        earlier = order[place - 1 if place else 2]
        later = order[place + 1 if place < views - 1 else place - 2]
        row, before, after = p[order[place]], p[earlier], p[later]
        for cell in range(cells):
            if row[cell] > min(before[cell], after[cell]) - least_margin:
                continue
            near = slice(max(cell - 1, 0), cell + 2)
            left, right = _sides(row, cell)
            low = min(before[near].min(), after[near].min(), left, right)
            high = max(before[near].max(), after[near].max(), left, right)
            # Behind something dense, a handful of photons more or less is a large step.
            margin = least_margin + _SIGMAS * np.sqrt(one_count * np.exp(min(low, 30))) / 2
            # A crack seen end on is bright in one view too, but never brighter than air.
            slack = high - low if row[cell] > -margin else 0
            if row[cell] >= low - margin - 2 * slack:
                continue
            reach = max(reaches[max(place - 1, 0)], reaches[min(place, views - 2)])
            reach *= 1 if 0 < place < views - 1 else 2
            if not _is_of_the_object(row, before, after, cell, reach):
                spots.append((order[place], cell, earlier, later))
    return spots


@kernel()
def _is_of_the_object(row: Array, before: Array, after: Array, cell: int, reach: int) -> bool:
    """A pore jumps from cell to cell between few views, but each of them shows it."""
    depth = _depth(row, cell)
    is_wide = (
        max(_depth(row, max(cell - 1, 0)), _depth(row, min(cell + 1, len(row) - 1))) > depth / 3
    )
    showing = 0
    for view in (before, after):
        for other in range(max(cell - reach, 0), min(cell + reach + 1, len(row))):
            if 0.5 * depth < _depth(view, other) < 2.5 * depth:
                showing += 1
                break
    return showing == 2 or (showing == 1 and is_wide)


@kernel()
def _sides(row: Array, cell: int) -> tuple[float, float]:
    left = row[cell - _WIDEST if cell >= _WIDEST else cell + _WIDEST]
    right = row[cell + _WIDEST if cell + _WIDEST < len(row) else cell - _WIDEST]
    return left, right


@kernel()
def _depth(row: Array, cell: int) -> float:
    left, right = _sides(row, cell)
    return float(min(left, right) - row[cell])
