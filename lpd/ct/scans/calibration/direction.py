"""The sense of rotation. A fan's opposite rays pair up only if the angles have the right sign."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter

from lpd.common.array_type import Array
from lpd.ct.fbp.weights import is_whole_turn
from lpd.ct.geometry import Geometry
from lpd.ct.scans.calibration.axis import along_the_arc, resampled

_SECTORS = 12  # of a half turn


def mismatches(sinograms: Sequence[Array], rays: Geometry) -> Array:
    """`(sinograms, sectors)`: how far opposite rays differ; NaN where none are."""
    return np.array([_mismatch(sinogram, rays) for sinogram in sinograms])


def better(forward: Array, reverse: Array, is_whole: bool) -> int:
    """The direction with the clearly smaller mismatch: 1 or -1, and 0 if neither."""
    if not is_whole:  # The two pair up other rays, so only the sums compare.
        forward, reverse = _mean_over_sectors(forward), _mean_over_sectors(reverse)
    forward, reverse = np.nan_to_num([forward, reverse])
    level = np.minimum(forward.mean(1), reverse.mean(1))[:, None] + 1e-6
    leads = (reverse - forward) / np.sqrt(level * (forward + reverse + 1e-6))
    leads = leads[forward * reverse > 0]  # the sectors that have opposite rays
    if not len(leads):
        return 0
    agreement = leads.sum() / np.sqrt(leads @ leads + 1e-30)
    least_lead = 0.05 if is_whole and abs(agreement) > 3 else 0.5
    return int(np.sign(agreement)) if abs(leads.mean()) > least_lead else 0


def _mean_over_sectors(mismatch: Array) -> Array:
    counts = np.isfinite(mismatch).sum(1, keepdims=True).clip(1)
    means: Array = np.nansum(mismatch, 1, keepdims=True) / counts
    return means


def _mismatch(sinogram: Array, rays: Geometry) -> Array:
    angles, views = along_the_arc(rays.angles, sinogram)
    cells = rays.detector_count
    column = (cells - 1) / 2 - rays.detector_offset / rays.detector_spacing
    blur = max(1.0, cells / 200)
    reach = min(column, cells - 1 - column) - blur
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
    fan = rays.fan_angles(offsets * rays.detector_spacing)
    parallel, seen = resampled(views, angles, turn + fan)
    is_paired = (seen[:half] & seen[half:, ::-1]).reshape(_SECTORS, -1)
    squares = ((parallel[:half] - parallel[half:, ::-1]) ** 2).reshape(_SECTORS, -1)
    counts = is_paired.sum(1)
    counts = np.where(counts > len(offsets) / 2, counts, np.nan)
    means: Array = (squares * is_paired).sum(1) / counts
    return means
