"""Random scanners: their geometry, dose and flaws. Lengths are in pixels."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d

from lpd.common.array_type import Array
from lpd.common.draws import Rng, log_uniform
from lpd.ct.data.synthetic.hardships import few_counts, hard_angles
from lpd.ct.geometry import FanBeam, Geometry, ParallelBeam


class ScanProtocol(NamedTuple):
    """How a kind of object tends to be scanned."""

    fans: float = 0.4
    narrow_cells: float = 0.0  # beyond those that any scanner may have
    views: tuple[float, ...] = (0.6, 0.13, 0.1, 0.1, 0.07)  # shares of _VIEWS
    noise: tuple[float, float, float] = (0.002, 0.06, 2.5)  # least, likeliest and most, in FBP
    uneven_noise: float = 0.65
    flaws: float = 0.2  # the chance of each
    smaller: float = 0.3  # the chance of an image that is narrower than asked
    sparsest: float = -3.1  # the log of the fewest views per pixel of the image's side
    zingers: float = 0.0  # the chance that a scan has some
    hard: float = 0.0  # the chance of odd angles; the other hardships are a share of it

    def is_hard(self, rng: Rng, share: float) -> bool:
        # Without hardships it draws nothing, so that those samples stay as they are.
        return self.hard > 0 and rng.random() < share * self.hard

    def cleaned(self) -> "ScanProtocol":
        """With dense views, hardly any noise and no flaws."""
        views, noise = (0.15, 0.85, 0, 0, 0), (3e-4, 3e-3, 0.03)
        return self._replace(views=views, noise=noise, flaws=0, zingers=0, hard=0)


USUAL = ScanProtocol()
SIMULATED = ScanProtocol(flaws=0.03)
CLINICAL = ScanProtocol(0.75, 0.65, (0.42, 0.5, 0.02, 0.04, 0.02), (0.01, 0.1, 0.6), 0.9, 0.07)
INDUSTRIAL = ScanProtocol(0.6, 0.0, (0.33, 0, 0.65, 0.02, 0), (0.002, 0.015, 0.5))
MICRO = ScanProtocol(
    fans=0.35,
    views=(0.64, 0.23, 0.04, 0.05, 0.04),
    noise=(0.004, 0.1, 1),
    uneven_noise=0.45,
    flaws=0.22,
    smaller=0.05,
    sparsest=-2.1,
)
BOTH_SIGNS = 0.4  # as a share of `hard`
_VIEWS = ("whole", "dense", "limited", "other", "uneven")


def random_geometry(rng: Rng, side: int, protocol: ScanProtocol = USUAL) -> Geometry:
    """Images are up to `side` pixels wide."""
    if rng.random() < protocol.smaller:
        side = round(side * rng.triangular(0.35, 1, 1))
    shape: tuple[int, ...] = (side, side)
    if rng.random() < 0.08:
        shape = (side, round(side * rng.uniform(0.6, 1)))[:: rng.choice([1, -1])]
    is_fan = rng.random() < protocol.fans
    cell = rng.choice([1, rng.uniform(0.66, 1.55), 0.5], p=[0.55, 0.37, 0.08])
    if rng.random() < protocol.narrow_cells:
        cell = rng.uniform(0.67, 0.8)
    # Over the image's side: the usual circle, the corners too, or less than the object.
    span = rng.choice([1, rng.uniform(1, 1.45), rng.uniform(0.65, 0.95)], p=[0.53, 0.37, 0.1])
    if protocol.is_hard(rng, 0.25):
        span = rng.uniform(0.45, 0.75)
    cells = round(span * side / cell)
    angles = _random_angles(rng, side, is_fan, protocol)
    offset = cells * cell * rng.uniform(-0.05, 0.05) * (rng.random() < 0.25)
    if rng.random() < 0.04:  # half acquisition
        cells = round(side / cell * rng.uniform(0.56, 0.85))
        offset = (side - cells * cell) / 2 * rng.choice([1, -1])
        angles = np.arange(2 * len(angles)) * np.pi / len(angles)
    if not is_fan:
        return ParallelBeam(shape, 1.0, angles, cells, cell, offset)
    source = side * log_uniform(rng, 1.2, 8)
    return FanBeam(shape, 1.0, angles, cells, 2 * cell, source, source, 2 * offset)


def _random_angles(rng: Rng, side: int, is_fan: bool, protocol: ScanProtocol) -> Array:
    arc = 2 * np.pi if is_fan else np.pi
    if protocol.is_hard(rng, 1):
        return hard_angles(rng, side, arc)
    kind = rng.choice(_VIEWS, p=protocol.views)
    views = max(6, 2 * round(side / 2 * math.exp(rng.triangular(protocol.sparsest, -1.5, 0.9))))
    if kind == "dense":
        views = 4 * round(side * rng.uniform(0.25, 0.5))
    elif kind == "limited":
        arc = math.radians(rng.triangular(25, 90, 170))
        views = max(views, round(side * arc / np.pi * rng.uniform(0.2, 1.6)))
    elif kind == "other":
        arc = rng.uniform(1.05, 1.6) * np.pi if is_fan else 2 * np.pi
        views += int(rng.integers(2))
    steps = np.arange(views) + rng.choice([0, 0.5])
    if kind == "uneven":
        steps = steps + rng.normal(0, log_uniform(rng, 0.1, 3), views)
    is_turned = rng.random() < (0.1 if kind in ("whole", "dense") else 0.7)
    angles: Array = steps * arc / views + is_turned * rng.uniform(0, 2 * np.pi)
    return angles


def _in_cells(rng: Rng, fine: Array, protocol: ScanProtocol) -> Array:
    if rng.random() < protocol.flaws:  # The stage wobbles, and the axis is not known exactly.
        views = fine.shape[-2], 1
        shift = rng.normal(0, 0.2) + rng.normal(0, log_uniform(rng, 0.02, 0.3), views)
        fine = fine + shift * np.gradient(fine, axis=-1)
    means: Array = (fine[..., ::2] + fine[..., 1::2]) / 2
    return means


def detected(
    rng: Rng, rays: Array, geometry: Geometry, level: float, protocol: ScanProtocol
) -> Array:
    """What a detector makes of one or two rays per cell, for an object with values near `level`."""
    clean = rays if rays.shape == geometry.sinogram_shape else _in_cells(rng, rays, protocol)
    if protocol.is_hard(rng, 0.35):
        return few_counts(rng, clean).astype(np.float32)
    # The dose is drawn by its effect, the noise in FBP, so that it spans that of larger images.
    in_image = level * math.exp(rng.triangular(*np.log(protocol.noise)))
    sigma = in_image * math.sqrt(len(geometry.angles)) * geometry.cell_in_pixels
    noise = rng.standard_normal(clean.shape)
    if rng.random() < 1.5 * protocol.flaws:  # Light spreads in the scintillator.
        spread = rng.uniform(0.35, 1.0)
        blurred = _over_rows(rng, gaussian_filter1d(noise, spread), 0.7 * spread, 1.3 * spread)
        noise = blurred + rng.uniform(0, 0.3) * noise
    if rng.random() < protocol.uneven_noise:  # Fewer photons get through the thick parts.
        noise *= np.exp(rng.uniform(0, 3) * np.abs(clean) / (np.abs(clean).max() + 1e-12))
    noise /= noise.std()
    *rows, views, cells = clean.shape
    if rng.random() < protocol.flaws:  # stripes, which become rings
        size = log_uniform(rng, 0.03, 0.4)
        noise += size * _over_rows(rng, rng.standard_t(4, (*rows, 1, cells)), 0.15, 15)
    if rng.random() < protocol.flaws:  # The beam flickers.
        noise += log_uniform(rng, 0.1, 1.5) * rng.standard_normal((views, 1))
    if rng.random() < protocol.flaws:  # scatter and drift
        drift = rng.standard_normal(clean.shape)
        drift = _over_rows(
            rng, gaussian_filter(drift, (2, rng.uniform(2, 15)), axes=(-2, -1)), 1, 9
        )
        noise += log_uniform(rng, 0.1, 1) * drift / drift.std()
    measured: Array = clean + sigma * noise
    if protocol.zingers and rng.random() < protocol.zingers:
        hit = rng.random(clean.shape) < log_uniform(rng, 5e-5, 3e-3)
        measured[hit] -= np.abs(clean).max() * log_uniform(rng, 0.1, 2) * rng.random(hit.sum())
    return measured.astype(np.float32)


def _over_rows(rng: Rng, noise: Array, least: float, most: float) -> Array:
    """Shared by neighbouring detector rows, if there are any, and as strong as before."""
    if noise.ndim == 2:
        return noise
    shared: Array = gaussian_filter1d(noise, log_uniform(rng, least, most), 0)
    return np.asarray(shared * noise.std() / shared.std())
