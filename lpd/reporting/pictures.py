"""Pictures as PNG, and the region and window that the report shows."""

import io

import numpy as np
from PIL import Image

from lpd.common.array_type import Array

ZOOM = 3


def png(picture: Array) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(picture).save(buffer, "png")
    return buffer.getvalue()


def zoom_region(truth: Array, window: Array) -> tuple[slice, slice]:
    """The patch to enlarge: the one with the most fine detail inside the window."""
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
    return f"[{low:g}, {high:g}] HU" if is_hounsfield else f"[{low:g}, {high:g}]"
