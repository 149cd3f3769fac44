"""Images as colours `(rows, columns, 3)`, in bytes."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps

from lpd.common.array_type import Array

Window = Sequence[float] | Array


def window_of(truth: Array) -> tuple[float, float]:
    low, high = np.percentile(truth, [0.5, 99.5])
    return float(f"{low:.3g}"), float(f"{high if high > low else low + 1:.3g}")


def grey(image: Array, window: Window) -> Array:
    return _coloured(image, window[0], window[1], "gray")


def error(image: Array, truth: Array, window: Window) -> Array:
    """Red is too high and blue too low. Both saturate at half the window."""
    reach = (window[1] - window[0]) / 2
    return _coloured(image - truth, -reach, reach, "RdBu_r")


def stretched(image: Array) -> Array:
    return grey(image, np.percentile(np.nan_to_num(image.astype(np.float32)), [1, 99]))


def _coloured(values: Array, low: float, high: float, colours: str) -> Array:
    shares = (np.nan_to_num(values.astype(np.float32)) - low) / ((high - low) or 1)
    picture: Array = colormaps[colours](shares, bytes=True)[..., :3]
    return picture
