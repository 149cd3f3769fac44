"""The line in the frames about which opposite rays mirror each other: the axis, with its roll.

Opposite rays of a cone agree only in its mid-plane. But the mean of a whole turn is the view of an
object that is spun about the axis, and that mirrors itself in every row.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from lpd.common.array_type import Array
from lpd.physics.fbp.weights import is_whole_turn
from lpd.physics.geometry import Geometry
from lpd.scans.calibration.binned import Binned

_SECTORS = 6
_BLURS = (6, 3, 1.3)  # pixels
_TILES = 5  # a side; how their answers scatter tells the error


class Line(NamedTuple):
    """In the detector's own cells and radians. Errors are standard ones."""

    column: float  # in the middle row
    roll: float
    column_error: float
    roll_error: float
    mismatch: float  # 0 is perfect, and 1 unrelated

    @property
    def is_sure(self) -> bool:
        return self.mismatch < 0.4 and self.column_error < 0.25

    def tells_roll(self, shape: tuple[int, int]) -> bool:
        """To half a cell at the frame's edge, or to a fifth of itself."""
        return self.roll_error < max(0.5 / max(shape), abs(self.roll) / 5)

    def is_rolled(self, shape: tuple[int, int]) -> bool:
        return abs(self.roll) > max(4 * self.roll_error, 0.5 / max(shape))


def find_line(
    frames: Binned, rays: Geometry, aspect: float, column: float, roll: float | None
) -> Line | None:
    """As `_fitted`; None if the scan has no opposite rays."""
    pairs = _opposite_frames(frames, rays, column) if len(rays.angles) >= 8 else None
    return None if pairs is None else _fitted(pairs, frames, rays, aspect, column, roll)


def _opposite_frames(frames: Binned, rays: Geometry, column: float) -> Array | None:
    """`(2, pairs, rows, cells)`: means over sectors of a half turn, and over the opposite rays."""
    folded = rays.angles % (2 * np.pi)
    ordered = np.sort(folded)
    start = ordered[(np.diff(ordered, append=ordered[0] + 2 * np.pi).argmax() + 1) % len(folded)]
    angles, views = np.unique(np.round((folded - start) % (2 * np.pi), 5), return_index=True)
    step = float(np.median(np.diff(angles)))
    half = max(2, round(np.pi / step))
    turn = (np.arange(half)[:, None] - 0.5) * np.pi / half
    fan = rays.fan_angles((frames.columns() - column) * rays.detector_spacing)
    if is_whole := is_whole_turn(rays):
        angles, views = np.r_[angles, 2 * np.pi], np.r_[views, views[0]]
    weights = np.zeros((2, _SECTORS, len(rays.angles), len(fan)), np.float32)
    for side in (0, 1):
        own, other = turn + side * np.pi + fan, turn + (1 - side) * np.pi - fan
        below, share, is_seen = _between(angles, own, 0 if is_whole else step)
        is_seen &= _between(angles, other, 0 if is_whole else step)[2]
        sector, cell = np.indices(own.shape)
        for view, part in (below, 1 - share), (below + 1, share):
            np.add.at(weights[side], (sector * _SECTORS // half, views[view], cell), part * is_seen)
    if is_whole and rays.is_divergent:
        weights = weights.sum((0, 1), keepdims=True).repeat(2, 0)
    totals = weights.sum(2, keepdims=True)
    if not (is_used := (totals > 0).any(3).all((0, 2))).any():
        return None
    weights /= np.where(totals > 0, totals, np.nan)
    pairs: Array = np.einsum("spvc,rvc->sprc", weights[:, is_used], frames.values)
    return pairs


def _between(angles: Array, wanted: Array, beyond: float) -> tuple[Array, Array, Array]:
    """The view before each angle, the next one's share, and whether the scan reaches there."""
    wanted = (wanted + beyond) % (2 * np.pi) - beyond
    below = (np.searchsorted(angles, wanted) - 1).clip(0, len(angles) - 2)
    share = (wanted - angles[below]) / np.diff(angles)[below]
    return below, share, wanted <= angles[-1] + beyond + 1e-6


def _fitted(
    pairs: Array, frames: Binned, rays: Geometry, aspect: float, column: float, roll: float | None
) -> Line:
    """From a rough `column`, by Gauss-Newton steps. A `roll` that is given is kept.

    `aspect` is the height of a detector row over the width of a cell.
    """
    rows, cells = pairs.shape[2:]
    row_size, cell_size = frames.row_factor * aspect, frames.cell_factor
    heights = (frames.rows() - (frames.shape[0] - 1) / 2)[:, None] * aspect
    tiles = np.add.outer(
        np.arange(rows) * _TILES // rows * _TILES, np.arange(cells) * _TILES // cells
    )
    free, line = 1 + (roll is None), np.array([column, roll or 0.0])
    errors, mismatch = np.full(2, np.inf), 1.0
    is_seen = np.isfinite(pairs).astype(np.float32)
    for blur in _BLURS:
        light = gaussian_filter(is_seen, blur, axes=(2, 3), mode="nearest")
        smooth = gaussian_filter(np.nan_to_num(pairs), blur, axes=(2, 3), mode="nearest")
        ahead, behind = np.where(light > 0.99, smooth, np.nan)
        edge = min(round(1.5 * blur), cells // 8)
        for image in (ahead, behind):
            image[..., :edge] = image[..., cells - edge :] = np.nan
        for _ in range(8):
            normal = np.cos(line[1]), -np.sin(line[1])
            across = (frames.columns() - line[0]) * normal[0] + heights * normal[1]
            at = (
                np.arange(rows)[:, None] - 2 * across * normal[1] / row_size,
                np.arange(cells) - 2 * across * normal[0] / cell_size,
            )
            mirrored = _sampled(behind, *at)
            mean = (ahead + mirrored) / 2
            by_cell = np.gradient(mean, axis=2) / cell_size
            by_row = np.gradient(mean, axis=1) / row_size if rows > 1 else 0 * mean
            turned = by_cell * heights - by_row * (frames.columns() - line[0])
            # Slopes along the cells ignore an uneven beam, and rows whose gain is off.
            terms = np.diff(np.stack([ahead - mirrored, mean, 2 * by_cell, 2 * turned]))
            is_valid = np.isfinite(terms).all(0)
            if is_valid.sum() < 4:
                break
            error, slope, *jacobian = terms[:, is_valid].astype(float)
            basis = np.array(jacobian[:free])
            usual = np.sqrt(np.average(error**2, weights=basis[0] ** 2 + 1e-30))
            weighted = basis / (1 + (error / (2 * usual + 1e-30)) ** 2)
            inverse = np.linalg.pinv(weighted @ basis.T)
            line[:free] -= (move := inverse @ (weighted @ error))
            tile = np.broadcast_to(tiles[:, 1:], is_valid.shape)[is_valid]
            pulls = inverse @ np.array([np.bincount(tile, w * error) for w in weighted])
            errors[:free] = np.sqrt(2 * (pulls**2).sum(1))
            mismatch = (error @ error + 1e-30) / (2 * slope @ slope + error @ error / 2 + 1e-30)
            if np.abs(move) @ [1, max(frames.shape) / 2][:free] < 0.01 * blur * cell_size:
                break
    return Line(*map(float, (*line, *errors, mismatch)))


def _sampled(images: Array, rows: Array, cells: Array) -> Array:
    """Bilinear; NaN outside."""
    height, width = images.shape[1:]
    is_inside = (rows > -0.5) & (rows < height - 0.5) & (cells >= 0) & (cells <= width - 1)
    rows, cells = rows.clip(0, height - 1), cells.clip(0, width - 1)
    top, left = rows.astype(int), cells.astype(int)
    down, right = np.minimum(top + 1, height - 1), np.minimum(left + 1, width - 1)
    upper, lower = (
        images[:, row, left] * (1 + left - cells) + images[:, row, right] * (cells - left)
        for row in (top, down)
    )
    return np.where(is_inside, upper + (lower - upper) * (rows - top), np.nan)
