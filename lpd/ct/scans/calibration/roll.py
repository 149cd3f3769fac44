"""The line in the frames about which opposite rays mirror each other: the axis, with its roll.

Opposite rays of a cone agree only in its mid-plane. But the mean of a whole turn is the view of an
object that is spun about the axis, and that mirrors itself in every row.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import stdtrit

from lpd.common.array_type import Array
from lpd.ct.fbp.weights import is_whole_turn
from lpd.ct.geometry import Geometry
from lpd.ct.scans.calibration.axis import from_the_arcs_start
from lpd.ct.scans.calibration.binned import Binned

_SECTORS = 6
_BLURS = (6, 3, 1.3)  # pixels
_TILES = 5  # a side; how their answers scatter tells the error

_ENOUGH_TILES = 5
_SHORT_CONE = 1.6


class Line(NamedTuple):
    """The axis on the detector, in its cells and radians, with standard errors."""

    column: float  # in the middle row
    roll: float
    column_error: float
    roll_error: float
    mismatch: float  # 0 is perfect, and 1 unrelated

    def is_sure(self, frames: Binned) -> bool:
        return self.mismatch < 0.6 and self.column_error < max(0.3, 0.05 * frames.cell_factor)

    def tells_roll(self, shape: tuple[int, int]) -> bool:
        """To half a cell at the frame's edge, or to a fifth of itself."""
        return self.roll_error < max(0.5 / max(shape), abs(self.roll) / 5)

    def is_rolled(self, shape: tuple[int, int]) -> bool:
        return abs(self.roll) > max(4 * self.roll_error, 0.5 / max(shape))


def find_line(
    frames: Binned, rays: Geometry, aspect: float, column: float, roll: float | None
) -> Line | None:
    """Refines a rough `column`, and the `roll` unless given. None if no rays are opposite."""
    roll = None if roll is None else float(np.radians(roll))
    pairs = _opposite_frames(frames, rays, column) if len(rays.angles) >= 8 else None
    if pairs is None:
        return None
    line = _fitted(pairs, frames, aspect, column, roll)
    if rays.is_divergent and not is_whole_turn(rays):
        # Off the mid-plane its opposite rays differ, and in a way that all tiles share.
        return line._replace(roll_error=_SHORT_CONE * line.roll_error)
    return line


def _opposite_frames(frames: Binned, rays: Geometry, column: float) -> Array | None:
    """`(2, pairs, rows, cells)`: means over sectors of a half turn, and over the opposite rays."""
    angles, views = np.unique(np.round(from_the_arcs_start(rays.angles), 5), return_index=True)
    step = float(np.median(np.diff(angles)))
    half = max(2, round(np.pi / step))
    turn = (np.arange(half)[:, None] - 0.5) * np.pi / half
    fan = rays.fan_angles((frames.columns() - column) * rays.detector_spacing)
    is_whole = is_whole_turn(rays)
    if is_whole:
        angles = np.r_[angles, 2 * np.pi]
        views = np.r_[views, views[0]]
    weights = np.zeros((2, _SECTORS, len(rays.angles), len(fan)), np.float32)
    for side in (0, 1):
        opposite_angles = turn + side * np.pi + fan
        other = turn + (1 - side) * np.pi - fan
        below, share, is_seen = _between(angles, opposite_angles, 0 if is_whole else step)
        is_seen &= _between(angles, other, 0 if is_whole else step)[2]
        sector, cell = np.indices(opposite_angles.shape)
        for view, part in (below, 1 - share), (below + 1, share):
            np.add.at(weights[side], (sector * _SECTORS // half, views[view], cell), part * is_seen)
    if is_whole and rays.is_divergent:
        weights = weights.sum((0, 1), keepdims=True).repeat(2, 0)
    totals = weights.sum(2, keepdims=True)
    is_used = (totals > 0).any(3).all((0, 2))
    if not is_used.any():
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


def _fitted(pairs: Array, frames: Binned, aspect: float, column: float, roll: float | None) -> Line:
    """Fits the line by Gauss-Newton steps, on ever sharper images.

    `aspect` is the height of a detector row over the width of a cell.
    """
    rows, cells = pairs.shape[2:]
    row_size = frames.row_factor * aspect
    cell_size = frames.cell_factor
    heights = (frames.rows() - (frames.shape[0] - 1) / 2)[:, None] * aspect
    tile_rows, tile_columns = np.arange(rows) * _TILES // rows, np.arange(cells) * _TILES // cells
    tiles = tile_rows[:, None] * _TILES + tile_columns
    free = 2 if roll is None else 1  # the unknowns: the column, and maybe the roll
    line = np.array([column, roll or 0.0])
    errors = np.array([np.inf, np.inf if roll is None else 0])
    mismatch = 1.0

    def with_derivatives(images: Array, widths: Array) -> list[Array]:
        """The images, and their derivatives by the line's column and by its roll."""
        by_cell = 2 * np.gradient(images, axis=2) / cell_size
        by_row = 2 * np.gradient(images, axis=1) / row_size
        return [images, by_cell, by_cell * heights - by_row * widths][: 1 + free]

    for blur in _BLURS:
        ahead, behind = _blurred(pairs, blur)
        for _ in range(8):
            cos = np.cos(line[1])
            sin = np.sin(line[1])
            widths = frames.columns() - line[0]
            across = widths * cos - heights * sin
            mirrored = _sampled(
                behind,
                np.arange(rows)[:, None] + 2 * across * sin / row_size,
                np.arange(cells) - 2 * across * cos / cell_size,
            )
            # Slopes along the cells ignore an uneven beam, and rows whose gain is off.
            terms = np.diff([with_derivatives(each, widths) for each in (ahead, mirrored)])
            is_valid = np.isfinite(terms).all((0, 1))
            if is_valid.sum() < 4:
                break
            one, other = terms[:, :, is_valid].astype(float)
            error = one[0] - other[0]
            basis = (one[1:] + other[1:]) / 2
            # Cauchy's weights, so that outliers count little.
            usual = np.sqrt(np.average(error**2, weights=basis[0] ** 2 + 1e-30))
            weights = 1 / (1 + (error / (2 * usual + 1e-30)) ** 2)
            pulls = basis * weights * error
            move = np.linalg.pinv(basis * weights @ basis.T) @ pulls.sum(1)
            line[:free] -= move
            # Only what both sides show holds the line in place; their noise does not.
            shared = one[1:] * weights @ other[1:].T
            tile = np.broadcast_to(tiles[:, 1:], is_valid.shape)[is_valid]
            votes = np.linalg.pinv(shared + shared.T) @ [np.bincount(tile, pull) for pull in pulls]
            errors[:free] = np.where(shared.diagonal() > 0, np.sqrt(8 * (votes**2).sum(1)), np.inf)
            if roll is None:
                errors[1] *= _for_few_tiles(np.bincount(tile, one[2] * weights * other[2]))
            mismatch = (error @ error + 1e-30) / (one[0] @ one[0] + other[0] @ other[0] + 1e-30)
            if np.abs(move) @ [1, max(frames.shape) / 2][:free] < 0.01 * blur * cell_size:
                break
    return Line(*map(float, (*line, *errors, mismatch)))


def _for_few_tiles(information: Array) -> float:
    """How much larger an error is for being judged from few tiles, as those of a sparse object."""
    shares = information.clip(0)
    count = shares.sum() ** 2 / (np.sum(shares**2) + 1e-300)
    freedom = np.clip(count - 1, 1, _ENOUGH_TILES)
    return float(stdtrit(freedom, 0.995) / stdtrit(_ENOUGH_TILES, 0.995))


def _blurred(pairs: Array, blur: float) -> Array:
    """NaN where that would take in rays that were not measured."""
    seen, smooth = (
        gaussian_filter(each, blur, axes=(2, 3), mode="nearest")
        for each in (np.isfinite(pairs).astype(np.float32), np.nan_to_num(pairs))
    )
    cells = pairs.shape[3]
    edge = min(round(1.5 * blur), cells // 8)
    seen[..., :edge] = seen[..., cells - edge :] = 0
    return np.where(seen > 0.99, smooth, np.nan)


def _sampled(images: Array, rows: Array, cells: Array) -> Array:
    """Interpolates bilinearly, and gives NaN outside."""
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
