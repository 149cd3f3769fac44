"""From counts to transmitted fractions."""

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError


def typical_frame(frames: Array) -> Array:
    """The mean of `(frames, cells)`; the median where a bright spot or blank frame spoils it."""
    mean: Array = frames.mean(0)
    if len(frames) < 3:
        return mean
    ordered = np.sort(frames, 0)
    median = ordered[len(frames) // 2]
    spread = np.median(ordered[-1] - ordered[0])
    is_spoilt = np.maximum(ordered[-1] - median, median - ordered[0]) > 4 * spread + 0.02 * median
    return np.where(is_spoilt | (ordered[0] < 0.2 * median) & (median > 1000), median, mean)


def transmitted(counts: Array, dark: Array | float, beam: Array) -> tuple[Array, Array]:
    """Also the cells that the open beam does not light."""
    is_dead = ~(beam > 0)
    if is_dead.mean() > 0.5:
        raise LpdError("its flats are no brighter than its darks. Are they swapped?")
    result = counts - dark
    result /= np.where(is_dead, 1, beam)
    return result, is_dead
