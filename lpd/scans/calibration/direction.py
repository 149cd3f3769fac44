"""The sense of rotation. A fan's opposite rays pair up only if the angles have the right sign."""

import numpy as np
from scipy.ndimage import gaussian_filter

from lpd.common.array_type import Array
from lpd.physics.fbp.weights import is_whole_turn
from lpd.physics.geometry import Geometry
from lpd.scans.calibration.axis import along_the_arc, resampled
from lpd.scans.steps import Axis

_SECTORS = 6
_CLEARLY = 0.2  # the logarithm of the ratio of two mismatches


def find_direction(samples: dict[int, Array], rays: Geometry, axes: tuple[Axis, Axis]) -> int:
    """1 if the sinograms, by row, fit the angles, -1 if the negated ones, and 0 if it is unclear.

    `axes` are the best for each of the two.
    """
    scores = np.array(
        [
            [_mismatch(each, rays, sign, axis.column_in(row)) for row, each in samples.items()]
            for sign, axis in zip((1, -1), axes, strict=True)
        ]
    )
    if not (is_whole := is_whole_turn(rays)):  # The two signs pair up different rays.
        scores = np.nansum(scores, 2, keepdims=True) / np.isfinite(scores).sum(
            2, keepdims=True
        ).clip(1)
    forward, reverse = scores[:, (scores > 0).all(0)]
    if not len(forward):
        return 0
    slight = 1e-5 * max(each.var() for each in samples.values())
    leads = np.log((reverse + slight) / (forward + slight))
    error = leads.std() / np.sqrt(len(leads))
    is_clear = abs(leads.mean()) > (max(0.03, 4 * error) if is_whole else max(_CLEARLY, 2 * error))
    return int(np.sign(leads.mean())) if is_clear else 0


def _mismatch(sinogram: Array, rays: Geometry, sign: int, column: float) -> Array:
    """The mean square difference of opposite rays in each sector; NaN where the scan has none."""
    angles, views = along_the_arc(sign * rays.angles, sinogram)
    blur = max(1.0, rays.detector_count / 200)
    reach = min(column, rays.detector_count - 1 - column) - blur
    if len(angles) < 16 or reach < 2:
        return np.full(_SECTORS, np.nan)
    # What stands still, such as stripes, tells nothing of the direction.
    views = views - views.mean(0) if is_whole_turn(rays) else views
    views = gaussian_filter(views, (0.7, blur), mode="nearest")
    offsets = np.arange(blur / 2, reach, blur)
    offsets = np.r_[-offsets[::-1], offsets]
    left, share = np.divmod(column + offsets, 1)
    views = views[:, left.astype(int)] * (1 - share) + views[:, left.astype(int) + 1] * share
    half = _SECTORS * max(1, round(np.pi / np.median(np.diff(angles)) / _SECTORS))
    turn = angles[0] + np.arange(2 * half)[:, None] * np.pi / half
    parallel, seen = resampled(
        views, angles, turn + rays.fan_angles(offsets * rays.detector_spacing)
    )
    is_paired = (seen[:half] & seen[half:, ::-1]).reshape(_SECTORS, -1)
    squares = ((parallel[:half] - parallel[half:, ::-1]) ** 2).reshape(_SECTORS, -1)
    counts = is_paired.sum(1)
    means: Array = (squares * is_paired).sum(1) / np.where(counts > len(offsets), counts, np.nan)
    return means
