"""What a few slices tell of a whole scan that the user should know."""

import numpy as np

from lpd.common.array_type import Array
from lpd.physics.fbp.weights import is_whole_turn, view_shares
from lpd.scans.calibration.axis import turns_the_other_way
from lpd.scans.preprocessing import Preprocessing
from lpd.scans.sinograms import stripes

WIDE_CONE = np.radians(2)  # from the mid-plane


def remarks(plan: Preprocessing, sinogram: Array, is_cut_off: bool, pitch: float) -> list[str]:
    geometry, rows, notes = plan.rays, plan.source.stack.slices, []
    if not plan.options.rings and stripes.are_seen(sinogram, plan.axis.column):
        notes.append("The sinogram has stripes, which become rings. --rings removes them.")
    if geometry.is_divergent and turns_the_other_way(sinogram, geometry):
        first, last = -np.degrees(geometry.angles[[0, -1]]) + 0
        notes.append(
            "The data fit the opposite direction of rotation better, so the image will be "
            f"blurred. Negate the angles: --angles={first:g}:{last:g}"
        )
    is_displaced = (
        abs(geometry.detector_offset) > geometry.detector_count * geometry.detector_spacing / 8
    )
    if is_displaced and is_whole_turn(geometry):
        notes.append(
            "The axis is far to one side (half acquisition), so opposite views are joined."
        )
    if (arc := view_shares(geometry.angles, np.pi)[2]) < np.radians(160):
        notes.append(
            f"The views cover {np.degrees(arc):.0f} of 180 degrees. Edges along the missing rays "
            "are blurred or guessed."
        )
    if is_cut_off:
        notes.append(
            "The views do not end in air: the object is wider than the detector, or the open beam "
            "is off. They are continued past their ends, and values may be off by a smooth amount."
        )
    angle = geometry.fan_angles(np.array((rows - 1) / 2 * pitch))
    if angle >= WIDE_CONE and not plan.is_cone:
        notes.append(
            f"If these {rows} slices are one detector's rows, they form a cone of "
            f"{2 * np.degrees(angle):.1f} degrees, and fans distort the outer ones. "
            "Pass --beam cone."
        )
    return notes
