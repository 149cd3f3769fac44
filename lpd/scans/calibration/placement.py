"""How the detector stood: the sense of rotation, the axis, the roll and each view's shift.

Each is taken as the user states it, and then checked against the data, or is estimated from them.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.physics.geometry import Geometry
from lpd.scans.calibration import axis_line
from lpd.scans.calibration.binned import Binned, binned
from lpd.scans.calibration.direction import find_direction
from lpd.scans.calibration.roll import Line, find_line
from lpd.scans.calibration.shifts import estimate_shifts
from lpd.scans.frames.alignment import Alignment
from lpd.scans.geometry import centred
from lpd.scans.notes import Doubt
from lpd.scans.options import ScanOptions
from lpd.scans.source import Source
from lpd.scans.steps import Axis, Step, corrected

_FEWEST_ROWS = 8  # to look for a roll in


class Known(NamedTuple):
    """What the flags and files say."""

    rays: Geometry
    shifts: Array  # (views, 2)
    axis: str  # given, assumed, unknown, or likely: assumed unless the data plainly disagree
    row_spacing: float
    row_offset: float | None  # of a cone
    has_frames: bool  # whose rows are one detector's, and are all read anyway


class Placement:
    """`steps` make line integrals, and `rows` are those to sample."""

    rays: Geometry
    axis: Axis

    def __init__(
        self,
        source: Source,
        steps: Sequence[Step],
        rows: list[int],
        options: ScanOptions,
        known: Known,
    ) -> None:
        self.source, self.before, self.sampled = source, list(steps), rows
        self.options, self.known, self.shifts = options, known, known.shifts
        self.shape = source.stack.slices, source.stack.cells
        self.aspect = known.row_spacing / known.rays.detector_spacing
        self._settle()
        if options.shifts == "auto":
            self._find_shifts()
        elif options.shifts is not None:
            most = np.abs(self.shifts).max()
            self.notes.append(f"Undid the stated shifts of the views, of up to {most:.2f} cells.")

    @property
    def roll(self) -> float:
        """In degrees."""
        return math.degrees(math.atan(self.axis.tilt / self.aspect))

    def steps(self, axis: Axis | None = None) -> list[Step]:
        return Alignment(axis or self.axis, self.shifts, self.shape, self.aspect).steps()

    def record(self) -> dict[str, Any]:
        own = {
            "direction": self.sign < 0 and "reverse",
            "roll": round(self.roll, 4),
            "shifts": self.shifts.any() and self.shifts.round(4).tolist(),
        }
        return {key: value for key, value in own.items() if value}

    def _settle(self) -> None:
        """All but the shifts, from views that have those undone."""
        self.notes: list[str] = []
        steps = self.before + self.steps(Axis(0.0))
        rows = (next(corrected(self.source, steps, range(n, n + 1))) for n in self.sampled)
        samples = {row.number: row.values for row in sorted(rows, key=lambda r: -r.values.std())}
        locate = cache(lambda sign: self._rough_axis(samples, self._turning(sign)))
        self.sign = self._direction(samples, locate)
        self.rays = self._turning(self.sign)
        self.axis, is_sure = locate(self.sign)
        line = self._line(steps)
        is_fitted = line is not None and line.is_sure
        if self.known.axis in ("given", "assumed"):
            busiest = next(iter(samples.values()))
            found = line.column if line and is_fitted else axis_line.found_in(busiest, self.rays)
            is_given = self.known.axis == "given"
            self.notes += axis_line.doubts(found, self.axis.column, self.rays, is_given)
            self._choose_roll(line)
        else:
            self._choose_roll(line)
            middle = (self.shape[1] - 1) / 2
            if (
                line
                and is_fitted
                and (self.axis.tilt or abs(line.column - self.axis.column) > 0.15)
            ):
                self.axis = self.axis._replace(column=round(line.column, 2))
            if self.known.axis == "likely" and abs(self.axis.column - middle) < 0.06:
                self.axis = self.axis._replace(column=middle)
            self.notes.append(axis_line.estimate_note(self.axis.column, is_sure or is_fitted))
        if self.axis.tilt and self.options.number("roll") is None:
            self.axis = self.axis._replace(turns_rows=not self._is_one_slice(samples))
        self.rays = centred(self.rays, self.axis.column)

    def _is_one_slice(self, samples: dict[int, Array]) -> bool:
        """If every row shows the same, nothing tells that the rows are turned as well."""
        upright = Alignment(self.axis, 0 * self.shifts, self.shape, self.aspect)
        rows = np.array([upright.straightened(each, number) for number, each in samples.items()])
        return bool(
            rows.std(0).max() < 0.1 * np.ptp(rows) and rows.std(0).mean() < 0.02 * rows.std()
        )

    def _turning(self, sign: int) -> Geometry:
        rays = self.known.rays
        return rays if sign > 0 else rays.replace(angles=0.0 - rays.angles)

    def _rough_axis(self, samples: dict[int, Array], rays: Geometry) -> tuple[Axis, bool]:
        last, column = rays.detector_count - 1, self.options.axis_column()
        stated = Axis(last / 2 - rays.detector_offset / rays.detector_spacing)
        if column is not None and not 0 <= column <= last:
            raise LpdError(f"Column {column:g} is off the detector. Give --axis from 0 to {last}.")
        if self.known.axis in ("given", "assumed"):
            return stated if column is None else Axis(column), True
        try:
            axis, is_sure = axis_line.estimated(samples, rays)
        except LpdError:
            if self.known.axis != "likely":
                raise
            return stated, False
        return axis, is_sure

    def _direction(self, samples: dict[int, Array], locate: Any) -> int:
        wanted = self.options.direction
        wanted = wanted or ("auto" if self.source.frames.direction_is_unknown else "forward")
        sign = -1 if wanted == "reverse" else 1
        rays, found = self.known.rays, 0
        if rays.is_divergent:
            found = find_direction(samples, rays, (locate(1)[0], locate(-1)[0]))
        if wanted == "auto" and found:
            sign = found
            said = "as the angles say" if sign > 0 else "against the angles, so they are negated"
            self.notes.append(f"By the data, the stage turns {said}; --direction sets that.")
        elif wanted == "auto":
            effect = "blurred" if rays.is_divergent else "mirrored"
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

    def _line(self, steps: list[Step]) -> Line | None:
        if self.shape[0] < _FEWEST_ROWS or not self.known.has_frames:
            return None
        given = self.options.number("roll")
        frames = self._binned(steps, 384, is_thinned=True)
        column = self.axis.column_in((self.shape[0] - 1) / 2)
        return find_line(frames, self.rays, self.aspect, column, given and math.radians(given))

    def _choose_roll(self, line: Line | None) -> None:
        given, stated = self.options.number("roll"), self.source.frames.roll
        is_sure = line is not None and line.is_sure and line.tells_roll(self.shape)
        seen = self.roll  # by the sampled rows alone
        if line and is_sure:
            seen = math.degrees(line.roll) if line.is_rolled(self.shape) else 0.0
        seen = round(seen, 3)
        is_free = self.known.axis in ("unknown", "likely") or self.options.roll == "auto"
        roll = given if given is not None else seen * is_free
        if roll:
            origin = "" if given else ", as the data show; --roll sets it"
            text = f"The axis is tilted in the frames by a roll of {roll:g} degrees"
            self.notes.append(f"{text}{origin}. That is undone.")
        elif given is None and seen:
            flags = f"--roll {seen:.2f}"
            text = (
                f"The detector seems rolled by {seen:.2f} degrees, which blurs the top and bottom."
            )
            self.notes.append(Doubt(f"{text} Pass {flags}", flags))
        elif given is None and stated and not is_sure:
            text = f"The file states a roll of {abs(stated):g} degrees, but its sign is unsure."
            advice = f"It is not undone. Try --roll {stated:g} and --roll {-stated:g}"
            self.notes.append(Doubt(f"{text} {advice}", f"--roll {stated:g}"))
        elif given is None and is_sure and (stated or self.options.roll):
            self.notes.append("The data show no roll of the detector; --roll sets one.")
        elif given is None and self.options.roll:
            self.notes.append(Doubt("The roll is unsure, so none is undone. Try --roll DEGREES."))
        middle = (self.shape[0] - 1) / 2
        tilt = round(math.tan(math.radians(roll)) * self.aspect, 6)
        self.axis = Axis(self.axis.column_in(middle), middle, tilt)

    def _find_shifts(self) -> None:
        offset = self.known.row_offset
        cone = None if offset is None else (self.known.row_spacing, offset)
        for _ in range(2):  # Steadier views may show another direction or roll.
            before = self.sign, self.roll
            frames = self._binned(self.before + self.steps(), 192, is_thinned=False)
            found = estimate_shifts(frames, self.rays, cone)
            if not found.is_moving:
                break
            self.shifts = self.shifts + found.values
            if self.known.axis in ("unknown", "likely"):
                self.shifts[:, 1] -= self.shifts[:, 1].mean()
            self._settle()
            if self.sign == before[0] and abs(self.roll - before[1]) < 0.2:
                break
        most = np.abs(self.shifts).max()
        note = f"Undid shifts of the views of up to {most:.2f} cells, as the data show"
        note = note if most else "The data show no shifts of the views"
        unsure = Doubt(f"{note}, but that is unsure. Compare with the result without --shifts.")
        self.notes.append(f"{note}." if found.is_sure else unsure)

    def _binned(self, steps: list[Step], side: int, is_thinned: bool) -> Binned:
        self.source.unpack(range(self.shape[0]), always=True)
        return binned(
            lambda rows: (row.values for row in corrected(self.source, steps, rows)),
            (self.shape[0], *self.rays.sinogram_shape),
            side,
            is_thinned,
        )
