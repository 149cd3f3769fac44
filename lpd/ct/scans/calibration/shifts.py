"""How far the detector lay from its place in each view, by projection matching.

The views are reconstructed on a coarse grid and projected again, and each is moved to fit its
projection, until none moves any more (Gürsoy et al. 2017).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.extent import is_cut_off
from lpd.ct.fbp.reconstruction import fbp
from lpd.ct.geometry import ConeBeam, Geometry
from lpd.ct.ray_transform import RayTransform
from lpd.ct.scans.calibration.binned import Binned
from lpd.ct.scans.steps import Axis

_COARSEST = 48  # cells
_FIRST_ROUNDS, _LATER_ROUNDS = 24, 4  # at most, on the coarsest grid and on each finer one
_MEMORY = 5  # earlier rounds from which the next is extrapolated


class Shifts(NamedTuple):
    values: Array  # (views, 2): along the rows' and the cells' numbering, in rows and cells
    errors: Array  # of one of them, each way
    mismatch: float  # between the moved views and their projections; 0 is perfect, 1 unrelated
    is_cut_off: bool = False

    @property
    def is_moving(self) -> Array:
        """For each direction, whether the views move by more than the errors."""
        moves: Array = self.values.std(0) > np.maximum(0.12, 3 * self.errors)
        return moves

    @property
    def is_sure(self) -> bool:
        # Slow shifts only bend the object, and what lies outside the field of view can fake them.
        sideways = self.values[:, 1]
        is_slow = self.is_moving[1] and np.diff(sideways).std() < 0.5 * sideways.std()
        return bool(
            self.errors[1] < 0.3 and self.mismatch < 0.2 and not (is_slow and self.is_cut_off)
        )


def jitter(sinograms: Sequence[Array], angles: Array) -> float:
    """How far views usually lie beside their neighbours, in cells; 0 unless they plainly do."""
    views, cells = sinograms[0].shape
    if views < 30 or cells < 32 or np.percentile(np.abs(np.diff(angles)), 80) > 0.18:
        return 0.0
    some = np.array([each[max(0, views // 2 - 64) :][:128] for each in sinograms])
    jumps = []
    for first in (0, 1):  # Even and odd cells share the shifts, but not their noise.
        edges = gaussian_filter(some[..., first::2], 1.5, order=1, axes=2, mode="nearest")
        slopes = np.gradient(edges[:, 1:] + edges[:, :-1], axis=2) / 4
        moves = (np.diff(edges, axis=1) * slopes).sum((0, 2)) / ((slopes**2).sum((0, 2)) + 1e-30)
        jumps.append(np.diff(moves, 3) / np.sqrt(70))  # without the object's own, smooth motion
    even, odd = jumps
    size = 0.74 * float(np.median(np.abs(even + odd)))
    noise = 0.74 * float(np.median(np.abs(even - odd)))
    return size if size > max(0.2, 3 * noise) else 0.0


def estimate_shifts(frames: Binned, rays: Geometry, cone: tuple[float, float] | None) -> Shifts:
    """`cone` is the rows' spacing and offset in mm, if they are a cone's.

    Moving the whole object would fit as well, so the shifts hold no such move.
    """
    if min(frames.values.shape[1:]) < 12:
        raise LpdError("--shifts auto needs at least 12 views of 12 cells. Give them in a file.")
    levels = [frames]
    while levels[0].values.shape[2] >= 1.5 * _COARSEST:
        levels.insert(0, levels[0].halved())
    found = Shifts(np.zeros((len(rays.angles), 2)), np.full(2, np.inf), 1.0)
    for level in levels:
        rounds = _FIRST_ROUNDS if level is levels[0] else _LATER_ROUNDS
        found = _matched(level, rays, cone, found.values, rounds)
    return found


def _matched(
    frames: Binned, rays: Geometry, cone: tuple[float, float] | None, start: Array, rounds: int
) -> Shifts:
    data = frames.values
    factors = np.array([frames.row_factor, frames.cell_factor])
    # An object that leaves a cone is continued, or its ends would not match.
    extra = 0 if cone is None else math.ceil(0.15 * len(data)) + 1
    g = _coarse(frames, rays, cone, extra)
    project = RayTransform(g)
    is_inside = torch.from_numpy(g.field_of_view())
    truncated = is_cut_off(data, g.plane)
    shape = len(data), data.shape[2]
    shifts = start / factors
    tried: list[tuple[Array, Array]] = []
    for _ in range(rounds):
        moved = frames.aligned(Axis(0.0), shifts * factors, 1.0)
        padded = torch.from_numpy(np.pad(moved, [(extra, extra), (0, 0), (0, 0)], "edge"))
        volume = fbp(padded, g, "shepp-logan", truncated=truncated) * is_inside
        again = project(volume if truncated else volume.clamp(min=0)).numpy()
        step, error, mismatch = _registered(moved, again[extra : extra + len(data)], truncated)
        step = _without_a_move(step, rays)
        tried = [*tried[-_MEMORY:], (shifts + step, step)]
        shifts = _extrapolated(tried) if np.abs(step).max() < 0.5 else shifts + step
        if np.sqrt(np.mean(step**2)) < 0.005:
            break
    shifts = shifts.clip(-np.array(shape) / 3, np.array(shape) / 3)
    return Shifts(shifts * factors, np.hypot(error, step.std(0)) * factors, mismatch, truncated)


def _coarse(
    frames: Binned, rays: Geometry, cone: tuple[float, float] | None, extra: int
) -> Geometry:
    """The geometry of the binned frames, with `extra` rows above and below a cone's."""
    rows, _, cells = frames.values.shape
    left_over = rays.detector_count - cells * frames.cell_factor
    g = rays.replace(
        detector_count=cells,
        detector_spacing=rays.detector_spacing * frames.cell_factor,
        detector_offset=rays.detector_offset - left_over * rays.detector_spacing / 2,
    )
    pixel = g.detector_spacing / g.magnification
    side = int(2 * min(g.field_radius, 0.69 * getattr(g, "source_distance", np.inf)) / pixel)
    g = g.replace(image_shape=(side, side), pixel_size=pixel)
    if cone is None:
        return g
    pitch = cone[0] * frames.row_factor
    offset = cone[1] - (frames.shape[0] - rows * frames.row_factor) * cone[0] / 2
    slices = math.ceil(((rows + 2 * extra) * pitch + 2 * abs(offset)) / g.detector_spacing)
    return ConeBeam(
        (slices, side, side),
        pixel,
        g.angles,
        (rows + 2 * extra, cells),
        (pitch, g.detector_spacing),
        g.arguments()["source_distance"],
        g.arguments()["detector_distance"],
        (offset, g.detector_offset),
    )


def _registered(views: Array, targets: Array, truncated: bool) -> tuple[Array, Array, float]:
    """The shift that takes each view towards its target, its usual error, and the mismatch."""

    def smooth(values: Array, sigma: float) -> Array:
        result: Array = gaussian_filter(values, sigma, axes=(0, 2), mode="nearest")
        return result

    wide = 3 if truncated else 8  # What is smoother than this, FBP does not get right.
    views, targets = (smooth(each, 1) - smooth(each, wide) for each in (views, targets))
    mean = (views + targets) / 2
    slopes = np.stack(
        [np.gradient(mean, axis=0) if len(mean) > 1 else 0 * mean, np.gradient(mean, axis=2)]
    )
    edge = 4 if truncated else 2
    slopes = slopes[..., edge:-edge]
    errors = (views - targets)[..., edge:-edge]
    normal = np.einsum("irvc,jrvc->vij", slopes, slopes).astype(float)
    # A rod cannot tell a shift along itself, and is not moved that way.
    normal += np.eye(2) * (0.01 * np.trace(normal.mean(0)) + 1e-30)
    steps = np.linalg.solve(normal, np.einsum("irvc,rvc->vi", slopes, errors)[..., None])[..., 0]
    error = np.sqrt(
        np.median(4 * np.pi * errors.var((0, 2))[:, None] / normal[:, [0, 1], [0, 1]], 0)
    )
    has_detail_along_axis = len(views) > 1 and (
        np.diff(views, axis=0).var() >= 1.3 * np.diff(views - targets, axis=0).var()
    )
    if not has_detail_along_axis:
        steps[:, 0], error[0] = 0, np.inf  # The rows differ by their noise alone.
    return steps.clip(-2, 2), error, float(errors.var() / (2 * views.var() + 1e-30))


def _without_a_move(steps: Array, rays: Geometry) -> Array:
    """The steps without the part that a move of the whole object would explain."""
    turning = np.stack([np.cos(rays.angles), np.sin(rays.angles), np.ones(len(steps))], 1)
    sideways = turning[:, :2] @ np.linalg.lstsq(turning, steps[:, 1])[0][:2]
    return steps - np.stack([np.full(len(steps), steps[:, 0].mean()), sideways], 1)


def _extrapolated(tried: list[tuple[Array, Array]]) -> Array:
    """The mix of the last results whose steps cancel best (Anderson 1965)."""
    results, steps = (np.array(each).reshape(len(tried), -1) for each in zip(*tried, strict=True))
    products = steps @ steps.T
    ridge = (1e-3 * products[-1, -1] + 1e-30) * np.eye(len(tried))
    weights = np.linalg.solve(products + ridge, np.ones(len(tried)))
    mixed: Array = (weights @ results / weights.sum()).reshape(-1, 2)
    return mixed
