"""Beam hardening: thick paths read too low, so that one material seems lighter in its middle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from lpd.common.array_type import Array
from lpd.ct.extent import is_cut_off
from lpd.ct.fbp.reconstruction import fbp
from lpd.ct.geometry import Geometry
from lpd.ct.scans.calibration.axis import along_the_arc, resampled
from lpd.ct.scans.geometry import reduced
from lpd.ct.scans.notes import Doubt
from lpd.ct.scans.steps import Row

_SIDE = 128  # pixels, at most
_SECTORS = 8
_MIN_DISAGREEMENT = 0.007  # of the views' sums


class Hardening(NamedTuple):
    coefficient: float
    error: float  # a standard one; infinite where the object has no even region
    effect: float  # the share that it adds to a long path's line integral

    @property
    def is_seen(self) -> bool:
        return self.coefficient > 2 * self.error and 0.01 < self.effect < 3

    @property
    def is_plain(self) -> bool:
        return self.is_seen and self.coefficient > 5 * self.error and self.effect > 0.05


def describe(found: Hardening) -> str:
    note = "The data show no beam hardening, so none is undone"
    if found.is_seen:
        note = f"Undid beam hardening by p + {found.coefficient:g} p^2, which levels even regions"
    if found.is_plain or (found.error < 0.03 and abs(found.effect) < 0.1):
        return f"{note}; --hardening C sets it."
    return Doubt(f"{note}, but that is unsure. Try --hardening C, until one material reads level.")


def undo(row: Row, coefficient: float) -> None:
    row.values += np.float32(coefficient) * np.square(row.values.clip(0))


class Disagreement(NamedTuple):
    """How the sums of parallel views differ. Without a flaw, each is the object's mass."""

    spread: float = 0.0  # as a share of the mass
    correlation: float = 0.0  # with the sums of their squares
    coefficient: float = 0.0  # the C for which those of p + C p^2 agree best

    @property
    def loses_dense_rays(self) -> bool:
        return self.spread > _MIN_DISAGREEMENT and self.correlation < -0.3

    @property
    def is_hardening(self) -> bool:
        return self.loses_dense_rays and self.correlation < -0.85


def by_sums(sinograms: Sequence[Array], rays: Geometry) -> Disagreement:
    """A round object, or one that is cut off, tells nothing."""
    sums = [_sums(each, rays) for each in sinograms if not is_cut_off(each, rays)]
    sums = [each for each in sums if each.shape[1] >= 12 and each[0].mean() > 0]
    if not sums:
        return Disagreement()
    mass = float(np.mean([each[0].mean() for each in sums]))
    plain, squares = np.concatenate([each - each.mean(1, keepdims=True) for each in sums], 1)
    if not (plain.any() and squares.any()):
        return Disagreement()
    coefficient = float(f"{-(plain @ squares) / (squares @ squares):.3g}")
    return Disagreement(plain.std() / mass, np.corrcoef(plain, squares)[0, 1], coefficient)


def _sums(sinogram: Array, rays: Geometry) -> Array:
    """`(2, views)`: the integrals of p and of p^2 over each complete view of parallel rays."""
    angles, views = along_the_arc(rays.angles, sinogram)
    if len(angles) < 2:
        return np.zeros((2, 0))
    parallel, is_seen = resampled(views, angles, angles[:, None] + rays.fan_angles())
    parallel = parallel[is_seen.all(1)]
    widths = np.abs(np.gradient(rays.ray_distances()))
    return np.stack([parallel @ widths, np.square(parallel.clip(0)) @ widths])


def estimate(sinograms: Sequence[Array], rays: Geometry) -> Hardening:
    """The C for which p + C p^2 makes each even region of these slices level.

    FBP is linear, so the image is that of p plus C times that of p^2 (Kachelriess et al. 2006).
    """
    factor = -(-rays.detector_count // _SIDE)
    g = reduced(rays, slice(None), factor)
    radius = g.field_radius
    side = min(_SIDE, int(2 * radius * g.magnification / g.detector_spacing))
    unknown = Hardening(0.0, np.inf, 0.0)
    if side < 24 or 1.5 * radius >= getattr(g, "source_distance", np.inf):
        return unknown
    g = g.replace(image_shape=(side, side), pixel_size=2 * radius / side)
    data = np.stack(sinograms)[..., : g.detector_count * factor]
    data = data.reshape(len(data), *g.sinogram_shape, factor).mean(3)
    images = fbp(torch.from_numpy(np.stack([data, data**2], 1)), g).numpy()
    trends = np.concatenate([_trends(a, b, g.field_of_view()) for a, b in images], 1)
    total = trends[1].sum()
    if (trends[1] != 0).sum() < 4 or total <= 0:
        return unknown
    coefficient = -trends[0].sum() / total
    error = np.sqrt(((trends[0] + coefficient * trends[1]) ** 2).sum()) / total
    return Hardening(
        float(f"{coefficient:.3g}"), float(error), float(coefficient * np.percentile(data, 99))
    )


def _trends(image: Array, of_squares: Array, is_seen: Array) -> Array:
    """`(2, sectors)`: how both images rise with depth within the object's even regions."""
    image, of_squares = (ndimage.gaussian_filter(each, 1.0) for each in (image, of_squares))
    top = np.percentile(image[is_seen], 98)
    slope = np.hypot(*np.gradient(image))
    is_even = is_seen & (image > 0.15 * top)
    if not is_even.any():
        return np.zeros((2, _SECTORS))
    is_even &= slope < np.clip(3 * np.median(slope[is_even]), 0.01 * top, 0.05 * top)
    regions, count = ndimage.label(ndimage.binary_erosion(is_even, iterations=2))
    # Neither noise nor texture shows in this, so they do not bias the ratio of the two trends.
    depth = ndimage.gaussian_filter(image * is_seen, len(image) / 8, mode="constant")
    inside = regions > 0
    labels = regions[inside] - 1
    sizes = np.bincount(labels, minlength=count)
    depth, *both = (
        each[inside] - (np.bincount(labels, each[inside], count) / sizes)[labels]
        for each in (depth, image, of_squares)
    )
    y, x = np.argwhere(inside).T - len(image) / 2
    sectors = (np.arctan2(y, x) / (2 * np.pi) % 1 * _SECTORS).astype(int) % _SECTORS
    return np.array([np.bincount(sectors, depth * each, _SECTORS) for each in both])
