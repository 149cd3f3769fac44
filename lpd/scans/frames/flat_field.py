"""From stored values to transmitted fractions; line integrals stay as they are."""

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.scans.steps import Row
from lpd.scans.units import Units


def normalise(row: Row, units: Units, repairs: bool, views: Array | slice = slice(None)) -> None:
    """Keeps only `views`, and marks the cells that the open beam does not light."""
    row.values = np.array(row.values[views], np.float32, order="C")
    photons = units.photons
    if units.kind == "counts":
        dark = 0.0 if row.darks is None else _typical(row.darks, repairs)
        beam = np.float32(photons) if row.flats is None else _typical(row.flats, repairs) - dark
        row.dead = row.dead | ~(beam > 0)
        if row.dead.mean() > 0.5:
            raise LpdError("its flats are no brighter than its darks. Are they swapped?")
        row.values -= dark
        row.values /= np.where(row.dead, 1, beam)
        # Flats near one have been scaled, and no longer tell what a count is.
        photons = photons or (level if (level := float(np.median(beam))) > 20 else None)
    row.one_count = 1 / photons if photons else None


def _typical(frames: Array, repairs: bool) -> Array:
    """The mean; the median where a bright spot or blank frame spoils it."""
    mean: Array = frames.mean(0, np.float32)
    if len(frames) < 3 or not repairs:
        return mean
    low, median, high = np.sort(frames, 0)[[0, len(frames) // 2, -1]].astype(np.float32)
    usual = 4 * np.median(high - low) + 0.02 * median
    is_spoilt = np.maximum(high - median, median - low) > usual
    return np.where(is_spoilt | (low < 0.2 * median) & (median > 1000), median, mean)
