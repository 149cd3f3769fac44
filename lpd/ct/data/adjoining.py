"""Whether images in a row are the slices of one object, and so are not independent."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter

from lpd.common.array_type import Array
from lpd.data.splits import evenly_spaced

_PAIRS = 9
_ALL_BUT_EQUAL = 0.03  # one less the correlation
_NEARER = 0.6  # Neighbours differ by at most this share of what distant images do.


def are_adjoining(read: Callable[[int], Array], count: int) -> bool:
    """`read` gives each of `count` images."""
    if count < 2:
        return False
    near, far = [], []
    for at in evenly_spaced(count - 1, _PAIRS):
        own, following, distant = (read(n % count) for n in (at, at + 1, at + count // 2))
        if not own.shape == following.shape == distant.shape:
            return False
        if np.ptp(own) > 0:
            near.append(_unlikeness(own, following))
            far.append(_unlikeness(own, distant))
    return not near or bool(np.median(near) < max(_ALL_BUT_EQUAL, _NEARER * np.median(far)))


def _unlikeness(*pair: Array) -> float:
    """Of their structure, without the noise and the shading."""
    a, b = (gaussian_filter(each, 1) - gaussian_filter(each, 4) for each in map(np.float64, pair))
    return float(np.square(a - b).sum() / (np.square(a).sum() + np.square(b).sum()))
