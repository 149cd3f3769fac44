"""Scores rival readings of a scan on one coarse copy, and applies one rule to the best.

No fixed threshold tells a good misfit from a bad one, so readings of one scan are compared.
"""

import logging
import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, shift

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.extent import is_cut_off
from lpd.ct.geometry import Geometry, crosses_slices
from lpd.ct.scans.calibration import orbit_axis
from lpd.ct.scans.calibration.axis import estimate_axis
from lpd.ct.scans.calibration.misfit import NO_FIT, Misfit, misfit
from lpd.ct.scans.calibration.readings import Reading, Readings
from lpd.ct.scans.geometry import axis_column, centred, reduced
from lpd.ct.scans.notes import Objection, verdict

# Of the stated reading's misfit, as energies.
_CLEARLY = 0.45
_ABOUT_AS_WELL = 2.5
_LITTLE_MORE = 0.025  # of the energy of what moves
# Shares of what moves. A good reading is not questioned, and a rival must be plausible.
_GOOD, _BAD, _PLAUSIBLE, _HOPELESS = 0.04, 0.3, 0.6, 0.75
_CELLS = 40, 24, 14  # Noisier scans are fitted on fewer.
_VISIBLE = 0.02  # of the whole scan; a smaller misfit does not change the volume
_NEAR = np.radians(25)  # between views that should look alike
_MIN_VIEWS = 24  # from which others can be predicted
log = logging.getLogger(__name__)


class Copy(NamedTuple):
    """Line integrals `(rows, views, cells)` on a coarser detector."""

    values: Array
    views: slice
    row_factor: int  # 0 if its rows are only samples
    cell_factor: int

    def rays(self, rays: Geometry) -> Geometry:
        rays = rays if self.row_factor else rays.plane
        coarse: Geometry = reduced(rays, self.views, self.cell_factor, max(self.row_factor, 1))
        return coarse


class Trial(NamedTuple):
    reading: Reading
    misfit: Misfit


class Search:
    """`column` is the axis's. If it `is_free`, each reading may have its own."""

    def __init__(self, copy: Copy, readings: Readings, column: float, is_free: bool) -> None:
        self.copy, self.readings, self.column, self.is_free = copy, readings, column, is_free
        self.cells = _CELLS[0]

    def run(self, first: Reading) -> tuple[Reading, list[str]]:
        """The reading to go on with, and notes. `first` is the one so far."""
        for self.cells in _CELLS:
            stated = self._tried(first)
            if stated.misfit.noise < 0.2 * stated.misfit.moving:
                break
        fit = stated.misfit
        if fit.left == math.inf or fit.moving < max(fit.noise / 2, _VISIBLE**2 * fit.whole):
            return first, []  # It looks the same from all sides.

        def tried(reading: Reading) -> Trial:
            return self._tried(
                reading._replace(is_reversed=reading.is_reversed != first.is_reversed)
            )

        likely = [tried(reading) for reading in self.readings.likely()]
        self.is_free &= fit.share > _BAD / 2  # Otherwise the axis so far is near enough.
        is_good = fit.share < _GOOD or fit.left < 0.4 * fit.noise
        others = () if is_good else self.readings.others(bool(self.copy.row_factor))
        known = {trial.reading.what for trial in [stated, *likely]}
        rivals = [r for r in others if r.what not in known and fit.share > self._least_share(r)]
        trials = likely + list(map(tried, rivals))
        better = [trial for trial in trials if self._beats(trial, fit)]
        if better:
            best = self._refined(_simplest(better), tried)
            shares = f"{best.misfit.share:.0%} is left unexplained, against {fit.share:.0%}"
            finding = f"The data fit better with {best.reading.what} ({shares})"
            if best.misfit.share > 0.9 * fit.share:
                finding = f"The data also fit {best.reading.what}, which chance would not allow"
            note = verdict(finding, best.reading.flags, best.reading.is_stated)
            return first if best.reading.is_stated else best.reading, [note]
        return first, self._without_a_better(first, fit, likely)

    def _beats(self, trial: Trial, stated: Misfit) -> bool:
        ours, size = trial.misfit, trial.reading.sized
        ratio = (ours.share / stated.share) ** 2 if stated.share else math.inf
        if ours.share > _PLAUSIBLE:
            return False
        if size and size[0] == "arc":
            arc = self.readings.arc
            if size[1] > max(1.9 * arc, 170) and self._rules_out_by_chance(size[1]):
                # Too short an arc fits as well as the right one. Noise brings any ratio near one.
                return ratio < _ABOUT_AS_WELL and ours.share**2 - stated.share**2 < _LITTLE_MORE
        if self._least_share(trial.reading):
            return ratio < _CLEARLY**2
        return ratio < _CLEARLY and stated.left - ours.left > _VISIBLE**2 * stated.whole / 4

    def _least_share(self, reading: Reading) -> float:
        """A shorter arc or fewer views always fit a little better, so the scan must fit badly."""
        if reading.sized and reading.sized[0] == "arc" and reading.sized[1] < self.readings.arc:
            return _BAD
        return _BAD / 2 if reading.data in ("transposed", "one turn") else 0

    def _rules_out_by_chance(self, arc: float) -> bool:
        """Whether so long an arc can fit only if it is right.

        Half a turn of a square passes for a turn of something else, and an object that is cut off
        fits much that is under a turn.
        """
        values = self.copy.values - self.copy.values.mean(1, keepdims=True)
        half = values.shape[1] // 2
        first, second = values[:, :half], values[:, half : 2 * half]
        repeats = np.square(first - second).sum() < 0.25 * np.square(values).sum()
        rays = self.copy.rays(self.readings.rays)
        return not repeats and (arc > 300 or not is_cut_off(self.copy.values, rays))

    def _is_out_of_order(self, first: Reading) -> bool:
        """Whether views that should be neighbours are often as unlike as any two."""
        angles = self.readings.rays_of(first).angles[self.copy.views]
        order = np.argsort(angles if self.readings.rays.travels else angles % (2 * np.pi))
        blur = [max(1, side / 12) for side in self.copy.values.shape[::2]]
        values = gaussian_filter(self.copy.values[:, order], blur, mode="nearest", axes=(0, 2))
        values = values - values.mean(1, keepdims=True)
        values = values - values.mean((0, 2), keepdims=True)
        steps = np.square(np.diff(values, axis=1)).mean((0, 2)) / (2 * values.var() + 1e-30)
        steps = steps[np.diff(np.sort(angles)) < _NEAR]
        usual = np.median(steps) if len(steps) > 12 else 0
        return bool(usual > 0.6 or np.sum(steps > max(0.4, 8 * usual)) >= 3)

    def _without_a_better(self, first: Reading, stated: Misfit, likely: list[Trial]) -> list[str]:
        for reading, other in likely:
            if not reading.sized and other.left * _CLEARLY < stated.left:
                text = f"The data fit about as well with {reading.what}."
                return [Objection(f"{text} Give each frame's angle with --angles FILE.")]
        is_hopeless = stated.share > _HOPELESS and stated.left > (5 * _VISIBLE) ** 2 * stated.whole
        is_bad = stated.share > _BAD and min(stated.left, stated.moving) > 1.5 * stated.roughness
        is_bad &= self.copy.values.shape[1] >= _MIN_VIEWS
        if is_bad and (is_hopeless or self._is_out_of_order(first)):
            text = f"No object fits these views: {stated.share:.0%} of their change is unexplained."
            advice = (
                "Check the angles or vectors, the frames' order and --layout. If the views jump "
                "about, pass --shifts auto."
            )
            return [Objection(f"{text} {advice}")]
        return []

    def _refined(self, best: Trial, tried: Callable[[Reading], Trial]) -> Trial:
        """Closes in on a number. Half and whole turns stay as they are."""
        for step in (1.12, 1.06, 1.03, 1.015):
            if best.reading.sized is None or best.reading.sized in [("arc", 180), ("arc", 360)]:
                break
            key, size = best.reading.sized
            near = [tried(self.readings.sized(key, size * factor)) for factor in (step, 1 / step)]
            best = min(best, *near, key=lambda trial: trial.misfit.left)
        return best

    def _tried(self, reading: Reading) -> Trial:
        with suppress(LpdError):  # Such a scanner cannot be.
            rays = self.copy.rays(centred(self.readings.rays_of(reading), self.column))
            values, rays = self._as_read(reading, rays)
            fits = [misfit(values, rays, self.cells)]
            if self.is_free and reading.what and fits[0].share > _GOOD:
                column = _own_axis(values, rays)
                if abs(column - axis_column(rays)) > 0.3:
                    fits.append(misfit(values, centred(rays, column), self.cells))
            log.debug("%s: %.3f is left", reading.what or "As stated", min(fits).share)
            return Trial(reading, min(fits))
        return Trial(reading, NO_FIT)

    def _as_read(self, reading: Reading, rays: Geometry) -> tuple[Array, Geometry]:
        values = self.copy.values
        if reading.data == "transposed":
            angles = np.linspace(rays.angles[0], rays.angles[-1], len(values))
            return values.swapaxes(0, 1), rays.plane.replace(angles=angles)
        if reading.data == "one turn":
            views = slice(round(values.shape[1] / self.readings.turns))
            return values[:, views], rays.views(views)
        if reading.data == "shifted back":
            cells = self.readings.scan.shifts[
                self.readings.views - self.readings.scan.views.start, 1
            ]
            cells = -2 * cells[self.copy.views] / self.copy.cell_factor
            pairs = zip(values.swapaxes(0, 1), cells, strict=True)
            values = np.stack([shift(f, (0, by), order=1, mode="nearest") for f, by in pairs], 1)
        return values, rays


def _own_axis(values: Array, rays: Geometry) -> float:
    with suppress(LpdError):
        if crosses_slices(rays) and (rays.travels or rays.is_tilted):
            return orbit_axis.estimate(values, rays)[0]
        found = estimate_axis(values[values.std((1, 2)).argmax()], rays.plane)
        if found.is_sure:
            return found.column
    return (rays.detector_count - 1) / 2


def _simplest(better: list[Trial]) -> Trial:
    """Of those that fit best, since mirror images tie: one that can be taken, with few changes."""
    least = min(trial.misfit.share for trial in better)
    best = [trial for trial in better if trial.misfit.share <= 1.15 * least]
    whole_turns = [t for t in better if t.reading.sized in [("arc", 180), ("arc", 360)]]
    best = [t for t in whole_turns if t.misfit.share <= 1.5 * least][:1] + best
    return min(best, key=lambda t: (t.reading.is_stated, t.reading.what.count(" and ")))


def better_column(copy: Copy, rays: Geometry, columns: list[float]) -> float | None:
    """That of two columns of the axis with which the data clearly fit better, if the copy tells."""
    cells = copy.values.shape[2]
    apart = abs(columns[0] - columns[1]) / copy.cell_factor
    wanted = min(max(40, math.ceil(cells / max(apart, 1e-9))), 96)
    if apart * min(wanted, cells) / cells < 0.3:
        return None
    rays = rays if rays.travels or rays.is_tilted else rays.plane
    fits = [misfit(copy.values, copy.rays(centred(rays, at)), wanted) for at in columns]
    best, other = sorted(fits)
    is_clear = other.left - best.left > 0.5 * max(best.left - 0.3 * best.noise, 0.3 * best.left)
    return columns[fits.index(best)] if is_clear else None
