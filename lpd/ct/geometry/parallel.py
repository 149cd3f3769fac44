"""The parallel beam."""

from lpd.ct.geometry.base import Geometry


class ParallelBeam(Geometry):
    """Parallel rays through one slice.

    Images are `(rows, columns)` with row 0 on top, and data `(angles, detector_count)`. Lengths are
    mm. `angles` is a count (midpoints of [0, pi)) or an array in radians; at angle 0 the rays are
    vertical. `detector_offset` moves the detector's centre towards its higher cells. `centre` is
    the image's (x, y), with x along the columns and y against the rows.

    Every geometry is immutable, and has `image_shape`, `sinogram_shape`, `angles` and
    `replace(**changes)`. `views(chosen)` keeps some views, and `stacked(slices, spacing)` makes a
    stack of slices that TV and `general` solve in 3D.

    >>> lpd.ParallelBeam((64, 64), 0.5, 30, 92, 0.5).sinogram_shape
    (30, 92)
    """

    beam = "parallel"
