"""How the detector stood: the sense of rotation, the axis, the roll and each view's shift.

Each is taken as the user states it, and then checked against the data, or is estimated from them.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.physics.fbp.weights import is_whole_turn
from lpd.physics.geometry import Geometry
from lpd.scans.calibration import axis_line, direction
from lpd.scans.calibration.axis import estimate_axis
from lpd.scans.calibration.binned import Binned, binned
from lpd.scans.calibration.roll import find_line
from lpd.scans.calibration.shifts import estimate_shifts
from lpd.scans.chain import Chain
from lpd.scans.frames.alignment import Alignment
from lpd.scans.geometry import axis_column, centred, reduced, turning_the_other_way
from lpd.scans.notes import Doubt
from lpd.scans.options import ScanOptions
from lpd.scans.steps import Axis, Step

_SMALLEST = 8  # rows and cells of frames to look for a roll in


class Known(NamedTuple):
    """What the flags and files say."""

    rays: Geometry
    shifts: Array  # (views, 2)
    axis: str  # given, assumed, unknown, or likely: as stated, unless the data are sure of another
    row_spacing: float
    row_offset: float | None  # of a cone
    has_frames: bool  # Whole frames are worth reading, and can be afforded.


class _Fit(NamedTuple):
    """What the data say, for one sense of rotation."""

    rays: Geometry
    column: float  # in the middle row
    roll: float  # degrees
    is_sure: bool  # of the column
    tells_roll: bool


class Placement:
    """Finds how the detector stood on a circle, from a `chain` that gives line integrals."""

    rays: Geometry
    axis: Axis
    notes: list[str]
    is_kept = False

    def __init__(self, chain: Chain, options: ScanOptions, known: Known) -> None:
        self.chain, self.source, self.sampled = chain, chain.source, chain.sampled
        self.options, self.known, self.shifts = options, known, known.shifts
        self.shape = self.source.stack.slices, self.source.stack.cells
        self.aspect = known.row_spacing / known.rays.detector_spacing
        self._settle()
        if options.shifts == "auto":
            self._find_shifts()
        elif options.shifts is not None:
            most = np.abs(self.shifts).max()
            self.notes.append(f"Undid the stated shifts of the views, of up to {most:.2f} cells.")

    @property
    def roll(self) -> float:
        """The detector's roll in degrees."""
        return math.degrees(math.atan(self.axis.tilt / self.aspect))

    def steps(self, axis: Axis | None = None) -> list[Step]:
        return Alignment(axis or self.axis, self.shifts, self.shape, self.aspect).steps()

    def record(self) -> dict[str, Any]:
        applied: dict[str, Any] = {}
        if self.sign < 0:
            applied["direction"] = "reverse"
        if round(self.roll, 4) and not self.is_kept:
            applied["roll"] = round(self.roll, 4)
        if self.shifts.any():
            applied["shifts"] = self.shifts.round(4).tolist()
        return applied

    def keep(self, column: float, tilt: float) -> None:
        """Takes the axis of a store's finished slabs, whose rows were only moved sideways."""
        self.axis = Axis(column, (self.sampled[0] + self.sampled[-1]) / 2, tilt, turns_rows=False)
        self.rays = centred(self.rays, column)
        self.is_kept = True
        self.notes = [f"The store was begun with the axis at column {column:g}, and keeps that."]

    def _settle(self) -> None:
        """Finds the direction, the axis and the roll, with the shifts so far undone."""
        self.notes = []
        chain = self.chain.then(*self.steps(Axis(0.0)))
        rows = chain.sample()
        samples = {row.number: row.values for row in sorted(rows, key=lambda r: -r.values.std())}
        has_frames = self.known.has_frames and min(self.shape) >= _SMALLEST
        frames = self._binned(chain, 384, is_thinned=True) if has_frames else None
        rays = self.known.rays
        forward = self._fit(samples, frames, rays)
        reverse = forward._replace(rays=turning_the_other_way(rays))
        found = 0  # Parallel rays fit both directions alike.
        if rays.is_divergent:
            reverse = self._fit(samples, frames, reverse.rays)
            found = direction.better(
                self._mismatches(samples, frames, forward),
                self._mismatches(samples, frames, reverse),
                is_whole_turn(rays),
            )
        self.sign = self._direction(found)
        fit = forward if self.sign > 0 else reverse
        self.axis = self._with_roll(self._column(fit), fit)
        if self.axis.tilt and self.options.number("roll") is None:
            self.axis = self.axis._replace(turns_rows=not self._is_one_slice(samples))
        self.rays = centred(fit.rays, self.axis.column)

    def _fit(self, samples: dict[int, Array], frames: Binned | None, rays: Geometry) -> _Fit:
        given = self.options.number("roll")
        axis, is_sure = self._rough_axis(samples, rays, given or 0.0)
        column = axis.column_in((self.shape[0] - 1) / 2)
        roll = math.degrees(math.atan(axis.tilt / self.aspect)) if given is None else given
        line = None if frames is None else find_line(frames, rays, self.aspect, column, given)
        if frames is None or line is None or not line.is_sure(frames):
            return _Fit(rays, column, roll, is_sure, tells_roll=bool(roll))
        tells_roll = line.tells_roll(self.shape)
        if tells_roll:
            roll = math.degrees(line.roll) if line.is_rolled(self.shape) else 0.0
        # Single rows have all their cells, and so are finer than binned frames where both agree.
        if roll and given is None and frames.cell_factor > 2:
            column = self._rough_axis(samples, rays, roll)[0].column
        elif roll or axis.tilt:
            column = math.inf  # The rows' own estimate was made with another roll.
        is_same = abs(line.column - column) < max(0.15, 0.05 * frames.cell_factor)
        return _Fit(rays, column if is_same else round(line.column, 2), roll, True, tells_roll)

    def _axis(self, column: float, roll: float) -> Axis:
        tilt = round(math.tan(math.radians(roll)) * self.aspect, 6)
        return Axis(column, (self.shape[0] - 1) / 2, tilt)

    def _mismatches(self, samples: dict[int, Array], frames: Binned | None, fit: _Fit) -> Array:
        axis, rays = self._axis(fit.column, fit.roll), centred(fit.rays, fit.column)
        if frames:
            coarse = reduced(rays, slice(None), frames.cell_factor)
            return direction.mismatches(frames.bands(axis, self.aspect), coarse)
        return direction.mismatches(self._upright(samples, axis), rays)

    def _upright(self, samples: dict[int, Array], axis: Axis) -> list[Array]:
        alignment = Alignment(axis, 0 * self.shifts, self.shape, self.aspect)
        return [alignment.straightened(each, number) for number, each in samples.items()]

    def _column(self, fit: _Fit) -> float:
        stated = self._stated_column()
        status = self.known.axis
        if status in ("given", "assumed"):
            found = fit.column if fit.is_sure else None
            self.notes += axis_line.doubts(found, stated, fit.rays, status == "given")
            return stated
        if status == "likely" and not fit.is_sure:
            flags = f"--axis {fit.column:.1f}"
            text = f"The rotation axis is left at column {stated:g}, as its estimate is unsure."
            self.notes.append(Doubt(f"{text} If edges look doubled, try {flags}", flags))
            return stated
        column = stated if status == "likely" and abs(fit.column - stated) < 0.06 else fit.column
        self.notes.append(axis_line.estimate_note(column, fit.is_sure))
        return column

    def _is_one_slice(self, samples: dict[int, Array]) -> bool:
        """If every row shows the same, nothing tells that the rows are turned as well."""
        rows = np.array(self._upright(samples, self.axis))
        spread = rows.std(0)
        return bool(spread.max() < 0.1 * np.ptp(rows) and spread.mean() < 0.02 * rows.std())

    def _stated_column(self) -> float:
        rays = self.known.rays
        column = self.options.axis_column()
        last = rays.detector_count - 1
        if column is None:
            return axis_column(rays)
        if not 0 <= column <= last:
            raise LpdError(f"Column {column:g} is off the detector. Give --axis from 0 to {last}.")
        return column

    def _rough_axis(
        self, samples: dict[int, Array], rays: Geometry, roll: float
    ) -> tuple[Axis, bool]:
        """The axis from single rows, once `roll` is undone in them; and whether it is sure."""
        if roll:
            upright = self._upright(samples, self._axis((self.shape[1] - 1) / 2, roll))
            samples = dict(zip(samples, upright, strict=True))
        stated = Axis(self._stated_column()), False
        try:
            if self.known.axis in ("unknown", "likely"):
                return axis_line.estimated(samples, rays)
            found = estimate_axis(next(iter(samples.values())), rays)
        except LpdError:
            if self.known.axis == "unknown":
                raise
            return stated
        return (Axis(found.column), True) if found.is_sure else stated

    def _direction(self, found: int) -> int:
        """The angles' sign, from the flag and from what the data show: 1, -1, or 0 if unsure."""
        wanted = self.options.direction
        wanted = wanted or ("auto" if self.source.frames.direction_is_unknown else "forward")
        sign = -1 if wanted == "reverse" else 1
        if wanted == "auto" and found:
            sign = found
            said = "as the angles say" if sign > 0 else "against the angles, so they are negated"
            self.notes.append(f"By the data, the stage turns {said}; --direction sets that.")
        elif wanted == "auto":
            effect = "blurred" if self.known.rays.is_divergent else "mirrored"
            text = "The direction of rotation is unsure, so the angles are taken as they are."
            flags = "--direction reverse"
            self.notes.append(Doubt(f"{text} If the image is {effect}, pass {flags}", flags))
        elif found == -sign:
            flags = f"--direction {'reverse' if found < 0 else 'forward'}"
            text = "The data fit the opposite direction of rotation better, so the image will be"
            self.notes.append(Doubt(f"{text} blurred. Pass {flags}", flags))
        elif sign < 0:
            self.notes.append("Negated the angles, for a stage that turns in reverse.")
        return sign

    def _with_roll(self, column: float, fit: _Fit) -> Axis:
        given = self.options.number("roll")
        stated = self.source.frames.roll
        seen = round(fit.roll, 3)
        is_sure = fit.tells_roll
        is_free = self.known.axis in ("unknown", "likely") or self.options.roll == "auto"
        estimated = seen if is_free else 0.0
        roll = estimated if given is None else given
        if roll:
            origin = "" if given else ", as the data show; --roll sets it"
            text = f"The axis is tilted in the frames by a roll of {roll:g} degrees"
            self.notes.append(f"{text}{origin}. That is undone.")
        elif given is None and seen:
            flags = f"--roll {seen:.2f}"
            text = f"The detector seems rolled by {seen:.2f} degrees, which smears top and bottom."
            self.notes.append(Doubt(f"{text} Pass {flags}", flags))
        elif given is None and stated and not is_sure:
            text = f"The file states a roll of {abs(stated):g} degrees, but its sign is unsure."
            advice = f"It is not undone. Try --roll {stated:g} and --roll {-stated:g}"
            self.notes.append(Doubt(f"{text} {advice}", f"--roll {stated:g}"))
        elif given is None and is_sure and (stated or self.options.roll):
            self.notes.append("The data show no roll of the detector; --roll sets one.")
        elif given is None and self.options.roll:
            self.notes.append(Doubt("The roll is unsure, so none is undone. Try --roll DEGREES."))
        return self._axis(column, roll)

    def _find_shifts(self) -> None:
        offset = self.known.row_offset
        cone = None if offset is None else (self.known.row_spacing, offset)
        for _ in range(2):  # Steadier views may show another direction or roll.
            sign_before, roll_before = self.sign, self.roll
            frames = self._binned(self.chain.then(*self.steps()), 192, is_thinned=False)
            found = estimate_shifts(frames, self.rays, cone)
            if not found.is_moving.any():
                break
            # They were found in upright frames.
            turn = [[1, self.axis.tilt], [-self.axis.tilt / self.aspect**2, 1]]
            self.shifts = self.shifts + (found.values * found.is_moving) @ turn
            if self.known.axis in ("unknown", "likely"):
                self.shifts[:, 1] -= self.shifts[:, 1].mean()
            self._settle()
            if self.sign == sign_before and abs(self.roll - roll_before) < 0.2:
                break
        most = np.abs(self.shifts).max()
        note = f"Undid shifts of the views of up to {most:.2f} cells, as the data show"
        note = note if most else "The data show no shifts of the views"
        unsure = Doubt(f"{note}, but that is unsure. Compare with the result without --shifts.")
        self.notes.append(f"{note}." if found.is_sure else unsure)

    def _binned(self, chain: Chain, side: int, is_thinned: bool) -> Binned:
        self.source.unpack(range(self.shape[0]))
        return binned(
            lambda rows: (row.values for row in chain.rows(rows)),
            (self.shape[0], *self.known.rays.sinogram_shape),
            side,
            is_thinned,
        )
