"""Arrays as PNG pictures, one picture pixel per image pixel."""

import io

import numpy as np
from matplotlib.image import imsave

from lpd.common.array_type import Array

ZOOM = 3


def _png(array: Array, low: float, high: float, colours: str) -> bytes:
    buffer = io.BytesIO()
    imsave(buffer, np.nan_to_num(array.astype(np.float32)), low, high, colours, format="png")
    return buffer.getvalue()


def windowed(image: Array, window: Array) -> bytes:
    return _png(image, window[0], window[1], "gray")


def error_map(image: Array, truth: Array, window: Array) -> bytes:
    reach = (window[1] - window[0]) / 2
    return _png(image - truth, -reach, reach, "RdBu_r")


def stretched(array: Array) -> bytes:
    low, high = np.percentile(array.astype(np.float32), [1, 99])
    return _png(array, low, high, "gray")


def zoom_region(truth: Array, window: Array) -> tuple[slice, slice]:
    """Of the patches on a coarse grid, the one with the most fine detail inside the window."""
    inside = (truth > window[0]) & (truth < window[1])
    edges = np.hypot(*np.gradient(np.where(inside, truth, np.nan)))
    edges = np.nan_to_num(edges)
    rows, columns = (max(1, side // ZOOM) for side in truth.shape)
    patches = [
        (slice(top, top + rows), slice(left, left + columns))
        for top in np.linspace(0, truth.shape[0] - rows, 13, dtype=int)
        for left in np.linspace(0, truth.shape[1] - columns, 13, dtype=int)
    ]
    return max(patches, key=lambda patch: edges[patch].sum())


def describe_window(window: Array, is_hounsfield: bool) -> str:
    low, high = (1000 * (window - 1)).round() if is_hounsfield else window
    return f"[{low:g}, {high:g}]{' HU' * is_hounsfield}"
