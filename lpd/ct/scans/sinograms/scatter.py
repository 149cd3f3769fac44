"""An even haze of scattered photons, which lies on every frame and on the flats."""

import numpy as np

from lpd.ct.scans.sinograms.logarithm import faintest
from lpd.ct.scans.steps import Row


def remove(row: Row, share: float) -> None:
    """Takes the haze out of transmitted fractions. `share` is its part of the open beam."""
    row.values -= np.float32(share)
    row.values /= np.float32(1 - share)
    row.floor = max(faintest(row.values, row.one_count), row.floor or 0)


def remove_after_logarithm(row: Row, share: float) -> None:
    transmitted = (np.exp(-row.values) - share) / (1 - share)
    row.starved += int(np.count_nonzero(transmitted <= 0))
    row.values = -np.log(np.maximum(transmitted, share / 100), dtype=np.float32)
