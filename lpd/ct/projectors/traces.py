"""Rays as paths through the pixel grid, for Joseph's method.

A steep ray is `column = offset + slope * row` about the image's centre, and a flat ray is the
same in the transposed image. A trace is `(first row, stop row, column at row 0, step per row)`,
with columns in 32.32 fixed point and counted from one column of padding.
"""

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry

FIXED_ONE = 2**32


def lines(geometry: Geometry) -> tuple[Array, Array, Array]:
    """Each ray's (is flat, offset, slope), in pixels."""
    cos, sin, distance = np.broadcast_arrays(*geometry.rays())
    if any(geometry.centre):
        distance = distance - cos * geometry.centre[0] - sin * geometry.centre[1]
    return lines_of(cos, sin, distance / geometry.pixel_size)


def lines_of(cos: Array, sin: Array, distance: Array) -> tuple[Array, Array, Array]:
    """The same for the rays x cos + y sin = distance, in pixels from the image's centre."""
    # The ray is column * cos - row * sin = distance, since rows count downwards.
    is_flat = np.abs(sin) > np.abs(cos)
    leading = np.where(is_flat, sin, cos)
    slope = np.where(is_flat, cos, sin) / leading
    offset = np.where(is_flat, -distance, distance) / leading
    return is_flat.ravel(), offset.ravel(), slope.ravel()


def traces(offset: Array, slope: Array, rows: int, columns: int) -> Array:
    """Rows are clipped in the kernels' own integer arithmetic, so no index can leave the image."""
    far = rows + columns + 2  # Any ray further out misses the image, and might overflow.
    at_row_zero = offset.clip(-far, far) - slope * (rows - 1) / 2 + (columns - 1) / 2 + 1
    start = np.round(at_row_zero * FIXED_ONE).astype(np.int64)
    size = np.maximum(np.round(np.abs(slope) * FIXED_ONE).astype(np.int64), 1)
    end = (columns + 1) * FIXED_ONE
    behind = np.where(slope < 0, end - start, start)  # from the edge at which the ray enters
    first = np.clip(-(behind // size), 0, rows)
    stop = np.clip((end - behind) // size + 1, first, rows)
    return np.stack([first, stop, start, np.where(slope < 0, -size, size)], axis=1)
