"""To line integrals. Counts at or below the dark level are raised, or they would be streaks."""

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.scans.steps import Row

LOWEST = 1e-6


def take(row: Row) -> None:
    values = row.values
    row.starved = int(np.count_nonzero(row.values <= 0))
    floor = row.floor or LOWEST
    row.shortfall = (floor - values).clip(0) if row.starved else None
    np.negative(np.log(np.maximum(values, floor, out=values), out=values), out=values)


def faintest(transmitted: Array, one_count: float | None) -> float:
    """The least fraction that can be told from nothing: one count, or the read-out's noise."""
    if transmitted.min() > 0:
        return LOWEST
    unlit = transmitted[transmitted <= 0]
    # A dead cell reads far below the dark level, which is no noise.
    slightly = unlit[(unlit < 0) & (unlit > -20 * (one_count or 1e-3))]
    noise = 1.48 * float(-np.median(slightly)) if slightly.size > 10 else 0.0
    least = one_count or float(transmitted[transmitted > 0].min(initial=1e-3))
    return max(noise, least, LOWEST)
