"""Finds the detector column behind the rotation axis, from line integrals alone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve

from lpd.errors import LpdError

Array = NDArray[Any]


def estimate_axis(sinogram: Array, angles: Array, is_fan: bool) -> float:
    order = np.argsort(angles)
    sinogram, angles = sinogram[order].astype(np.float64), angles[order]
    if np.ptp(angles) < np.pi / 2 or len(angles) < 4 or not np.ptp(sinogram) > 0:
        raise LpdError("These data cannot tell where the axis is. Give it with --axis COLUMN.")
    step = np.median(np.diff(angles))
    if np.ptp(angles) + 1.5 * step >= 2 * np.pi:
        # Over a whole turn every line is seen from both sides, so the mean view is symmetric.
        mean = sinogram[angles < angles[0] + 2 * np.pi - step / 2].mean(0)
        return _mirror_line(mean, mean)
    opposite = int(np.argmin(np.abs(angles - angles[0] - np.pi)))
    shortfall = angles[0] + np.pi - angles[opposite]
    if not is_fan and abs(shortfall) < np.radians(2) and step > 0:
        trend = (sinogram[opposite] - sinogram[opposite - 1]) / step
        return _mirror_line(sinogram[0], sinogram[opposite] + shortfall * trend)
    return _centre_of_mass_orbit(sinogram, angles)


def _mirror_line(view: Array, opposite: Array) -> float:
    """Matches edges rather than levels, which drift with the beam."""
    edges, opposite_edges = (gaussian_filter1d(v, 2, order=1) for v in (view, opposite))
    match = -fftconvolve(edges, opposite_edges)
    peak = int(np.argmax(match[1:-1])) + 1
    left, middle, right = match[peak - 1 : peak + 2]
    return float(peak + (left - right) / (2 * (left - 2 * middle + right))) / 2


def _centre_of_mass_orbit(sinogram: Array, angles: Array) -> float:
    """The object's centre of mass circles the axis. This needs the whole object in view."""
    centres = sinogram @ np.arange(sinogram.shape[1]) / sinogram.sum(1)
    orbit = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return float(np.linalg.lstsq(orbit, centres)[0][0])
