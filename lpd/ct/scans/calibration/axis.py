"""Finds the detector column behind the rotation axis, from one sinogram of line integrals.

Each line is measured again half a turn later, mirrored about the axis. The methods score every
half column by how badly those two measurements then agree: 0 is perfect, and 1 unrelated.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.extent import noise_level
from lpd.ct.geometry import Geometry
from lpd.ct.scans.sinograms import stripes

_MAX_VIEWS = 360  # per half turn
_BLURS = (1, 2.5, 6)
_EDGE = 6  # half columns at each end that overlap too little to tell


class Estimate(NamedTuple):
    column: float
    is_sure: bool
    mismatch: float  # 0 is perfect, and 1 unrelated


def estimate_axis(sinogram: Array, geometry: Geometry) -> Estimate:
    """By opposite rays if the arc has enough; else by its two ends, or the centre of mass."""
    angles, views = along_the_arc(geometry.angles, sinogram - stripes.offsets(sinogram))
    if angles[-1] - angles[0] < np.pi / 2 or min(views.shape) < 4 or not np.ptp(sinogram) > 0:
        raise LpdError("These data cannot tell where the axis is. Give it with --axis COLUMN.")
    step = float(np.median(np.diff(angles)))
    arc = angles[-1] - angles[0] + step
    fan = float(np.ptp(geometry.fan_angles()))
    method: Callable[[Array], Estimate]
    if arc + fan / 2 > np.pi + max(0.3, 3 * step):
        method = partial(_by_opposite_rays, angles=angles, geometry=geometry)
    elif arc > np.pi - max(2.5 * step, 0.04) and fan < 0.1:
        method = partial(_by_ends if _slopes_at_the_ends(views) else _by_seam, angles=angles)
    else:
        # Over a short arc, a detail that lingers on a few cells would be removed as a stripe.
        _, whole = along_the_arc(geometry.angles, sinogram)
        return Estimate(_by_centre_of_mass(whole, angles), False, 1.0)
    found = method(views)
    # As much noise again shows how far the noise can have moved it.
    rng, sigma = np.random.default_rng(0), noise_level(views)
    again = [method(views + sigma * rng.standard_normal(views.shape, np.float32)) for _ in range(2)]
    is_steady = all(abs(other.column - found.column) < 0.75 for other in again)
    return found._replace(is_sure=found.is_sure and is_steady)


def _slopes_at_the_ends(views: Array) -> bool:
    """Air is level, even where the open beam is off. An object that is cut off is not."""
    width = max(2, views.shape[1] // 16)
    top = np.percentile(np.abs(views), 99)
    for side in (views, views[:, ::-1]):
        outer, inner = side[:, :width].mean(1), side[:, width : 2 * width].mean(1)
        if np.mean((inner - outer > 0.02 * top) & (outer > 0.1 * top)) > 0.2:
            return True
    return False


def along_the_arc(angles: Array, sinogram: Array) -> tuple[Array, Array]:
    """Sorted from the end of the widest gap on, with views that nearly coincide averaged."""
    along = from_the_arcs_start(angles)
    order = np.argsort(along, kind="stable")
    gaps = np.diff(along[order])
    is_gap = gaps > 1e-5
    step = np.median(gaps[is_gap]) if is_gap.any() else 1.0
    angles_per_group = max(1, int(np.pi / _MAX_VIEWS / step))
    group_starts = np.flatnonzero(np.r_[True, is_gap])[::angles_per_group]
    counts = np.diff(group_starts, append=len(order))
    means = np.add.reduceat(sinogram[order], group_starts) / counts[:, None]
    return np.add.reduceat(along[order], group_starts) / counts, means.astype(np.float32)


def from_the_arcs_start(angles: Array) -> Array:
    """The angles within one turn, counted from the end of their widest gap."""
    folded = angles % (2 * np.pi)
    ordered = np.sort(folded)
    gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
    start = ordered[(gaps.argmax() + 1) % len(angles)]
    along: Array = (folded - start) % (2 * np.pi)
    return along


def resampled(views: Array, angles: Array, wanted: Array) -> tuple[Array, Array]:
    """The views at `wanted` angles, which may differ by cell; and which the scan covers."""
    step = np.median(np.diff(angles))
    closed = np.r_[angles, angles[0] + 2 * np.pi]
    wanted = (wanted - angles[0] + 1e-6) % (2 * np.pi) + angles[0]
    below = (np.searchsorted(closed, wanted) - 1).clip(0, len(angles) - 1)
    gap = np.diff(closed)[below]
    past = wanted - closed[below]
    low, high = (np.take_along_axis(views, (below + i) % len(angles), 0) for i in (0, 1))
    values = low + (past / gap).astype(np.float32) * (high - low)
    return values, np.broadcast_to((gap < 2.6 * step) | (past < 0.1 * step), values.shape)


def _lowest(mismatch: Array, near: int | None = None, reach: int = 0) -> tuple[float, float]:
    """The column with the least mismatch, refined by a parabola, and that mismatch."""
    first = _EDGE
    stop = len(mismatch) - _EDGE
    if near is not None:
        first = max(first, near - reach)
        stop = min(stop, near + reach + 1)
    if stop <= first:
        return (len(mismatch) - 1) / 4, 1.0
    best = first + int(mismatch[first:stop].argmin())
    left, middle, right = mismatch[best - 1 : best + 2]
    shift = np.clip((left - right) / (2 * (left - 2 * middle + right) + 1e-30), -1, 1)
    return float(best + shift) / 2, float(middle)


def _has_rival(mismatch: Array, column: float, blur: float) -> bool:
    """Whether another dip, away from `column`, is nearly as deep."""
    inner = mismatch[_EDGE:-_EDGE]
    is_dip = (inner < mismatch[_EDGE - 1 : -_EDGE - 1]) & (inner <= mismatch[_EDGE + 1 : 1 - _EDGE])
    is_apart = np.abs((np.arange(len(inner)) + _EDGE) / 2 - column) > 2 * blur
    best, rival = inner.min(initial=1), inner[is_dip & is_apart].min(initial=2)
    return bool(rival - best < 0.1 * (1 - best))


class _Spectra(NamedTuple):
    """Of some views along their cells, with zeros where they were not seen."""

    seen: Array
    level: Array
    squared_level: Array
    slope: Array
    squared_slope: Array


def _matched(ahead: Array, behind: Array, seen: tuple[Array, Array], blur: float) -> Estimate:
    """The column about which the views `behind` mirror those `ahead`, where both were seen."""
    cells = ahead.shape[1]
    size = fft.next_fast_len(2 * cells, real=True)

    def spectra(views: Array, mask: Array) -> _Spectra:
        level = gaussian_filter1d(views - ahead.mean(), blur, mode="nearest")
        slope = np.gradient(level, axis=1)
        terms = np.ones(1), level, level**2, slope, slope**2
        return _Spectra(*(fft.rfft((term * mask).astype(float), size) for term in terms))

    def paired(first: Array, second: Array) -> Array:
        """From the spectra of a and b, the sum of a[view, c] * b[view, k - c], for each k."""
        total: Array = fft.irfft((first * second).sum(0), size)[: 2 * cells - 1]
        return total

    a, b = spectra(ahead, seen[0]), spectra(behind, seen[1])
    energy = paired(a.squared_slope, b.seen) + paired(a.seen, b.squared_slope)
    by_slope = 1 + 2 * paired(a.slope, b.slope) / (energy + 1e-3 * energy.max() + 1e-30)
    # Levels tell a small overlap from a chance match; slopes ignore the beam's drift.
    power = paired(a.squared_level, b.seen) + paired(a.seen, b.squared_level)
    sums = paired(a.level, b.seen) + paired(a.seen, b.level)
    spread = (power - sums**2 / (2 * paired(a.seen, b.seen).clip(1))).clip(0)
    slack = 1e-4 * spread.max() + 1e-30
    by_level = (power - 2 * paired(a.level, b.level) + slack) / (spread + slack)
    both = (by_slope + by_level.clip(0, 1)) / 2
    column, mismatch = _lowest(by_slope, round(2 * _lowest(both)[0]), round(4 * blur))
    return Estimate(column, mismatch < 0.6 and not _has_rival(both, column, blur), mismatch)


def _sharpest(match: Callable[[float], Estimate], cells: int) -> Estimate:
    """Blurs the views only as much as their noise calls for."""
    least, *more = (max(1.5, cells / 500) * factor for factor in _BLURS)
    found = match(least)
    for blur in more:
        if not found.mismatch > 0.4:
            break
        other = match(blur)
        if other.mismatch < 0.7 * found.mismatch:
            found = other
    return found


def _by_opposite_rays(views: Array, angles: Array, geometry: Geometry) -> Estimate:
    """Well over half a turn: the rays of one half turn against those of the other."""
    cells = views.shape[1]
    half = max(2, round(np.pi / np.median(np.diff(angles))))
    turn = angles[0] + np.arange(2 * half)[:, None] * np.pi / half
    found = Estimate((cells - 1) / 2, False, 1.0)
    # Sorting a fan's rays into parallel views needs a rough axis, so that takes two rounds.
    for _ in range(2 if np.ptp(geometry.fan_angles()) else 1):
        fan = geometry.fan_angles((np.arange(cells) - found.column) * geometry.detector_spacing)
        parallel, seen = resampled(views, angles, turn + fan)
        pairs = parallel[:half], parallel[half:], (seen[:half], seen[half:])
        found = _sharpest(partial(_matched, *pairs), cells)
    return found


def _by_ends(views: Array, angles: Array) -> Estimate:
    """Half a turn of an object wider than the detector: its two ends, extrapolated to meet."""
    seam = (angles[0] + np.pi + angles[-1]) / 2
    every_cell = np.ones((1, views.shape[1]))
    seen = every_cell, every_cell
    found = []
    views_fitted = {2} | {max(2, len(views) // share) for share in (60, 30, 15)}
    for count in sorted(views_fitted):
        first = np.polyfit(angles[:count] + np.pi - seam, views[:count], 1)[1:]
        last = np.polyfit(angles[-count:] - seam, views[-count:], 1)[1:]
        found.append(_sharpest(partial(_matched, first, last, seen), views.shape[1]))
    best = min(found, key=lambda estimate: estimate.mismatch)
    is_steady = np.median([abs(other.column - best.column) for other in found]) < 0.5
    return best._replace(is_sure=best.is_sure and bool(is_steady))


def _by_seam(views: Array, angles: Array) -> Estimate:
    """Half a turn and its mirror image must join without a jump (Vo et al. 2014).

    No point of an object moves faster than its distance from the axis allows. What changes faster
    in the joined sinogram is the seam, and one Fourier transform gives it for every column.
    """
    cells = views.shape[1]
    step = np.median(np.diff(angles))
    half = max(2, round(np.pi / step))
    first = min((angles[0] + angles[-1] - np.pi + np.pi / half) / 2, angles[0])
    wanted = (first + np.arange(half)[:, None] * np.pi / half).clip(angles[0], angles[-1])
    regular, _ = resampled(views, angles, wanted)
    size = fft.next_fast_len(2 * cells, real=True)
    ends = np.minimum(np.arange(cells) + 0.5, cells - 0.5 - np.arange(cells))
    taper = np.sin(np.pi / 2 * (ends / max(4, cells / 20)).clip(0, 1)) ** 2
    slope = gaussian_filter1d(regular, 1.0, order=1, mode="nearest") * taper
    frequency = 2 * np.pi * fft.rfftfreq(size)
    frequency = frequency[0.6 * cells * frequency + 2 < half]
    spectrum = fft.fft(fft.rfft(slope, size)[:, : len(frequency)], 2 * half, axis=0)
    harmonic = np.rint(fft.fftfreq(2 * half, 1 / (2 * half)))[:, None]
    weight = (np.abs(harmonic) > 0.6 * cells * frequency + 2) / (harmonic**2 + 100)
    mirrored = np.roll(spectrum[::-1], 1, 0) * (1 - 2 * (harmonic % 2))
    match = fft.irfft((weight * spectrum * mirrored).sum(0), size)[: 2 * cells - 1]
    energy = fft.irfft((weight * np.abs(spectrum) ** 2).sum(0), size)[0]
    mismatch = 1 - match / (energy + 1e-30)
    column, score = _lowest(mismatch)
    return Estimate(column, score < 0.7 and not _has_rival(mismatch, column, 2), score)


def _by_centre_of_mass(views: Array, angles: Array) -> float:
    """The object's centre of mass circles the axis. This needs the whole object in view."""
    matter = views - np.median(views[:, [0, -1]])
    centres = matter @ np.arange(views.shape[1]) / (matter.sum(1) + 1e-30)
    orbit = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    return float(np.linalg.lstsq(orbit, centres)[0][0])
