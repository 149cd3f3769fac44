"""The parallel beam."""

from lpd.physics.geometry.base import Geometry


class ParallelBeam(Geometry):
    """Parallel rays. `angles` is a count (midpoints of [0, pi)) or an array in radians.

    `detector_offset` moves the detector's centre towards its higher cells.
    """

    beam = "parallel"
