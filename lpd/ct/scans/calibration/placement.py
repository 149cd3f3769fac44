"""How the detector stood: the sense of rotation, the axis, the roll and each view's shift.

Opposite rays tell these to a fraction of a cell, which a coarse copy cannot. The search then tries
all the coarser ways in which a scan can be misread.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.fbp.weights import is_whole_turn
from lpd.ct.geometry import Geometry, crosses_slices
from lpd.ct.scans.calibration import axis_line, direction, orbit_axis
from lpd.ct.scans.calibration.binned import Binned, binned
from lpd.ct.scans.calibration.readings import Reading, Readings, other_direction
from lpd.ct.scans.calibration.roll import find_line
from lpd.ct.scans.calibration.search import Copy, Search, better_column
from lpd.ct.scans.calibration.shifts import estimate_shifts
from lpd.ct.scans.chain import Chain
from lpd.ct.scans.description import Description
from lpd.ct.scans.frames.alignment import Alignment
from lpd.ct.scans.geometry import axis_column, centred, reduced, turning_the_other_way
from lpd.ct.scans.notes import Assumption, Doubt, Objection, verdict
from lpd.ct.scans.steps import Axis, Step

_SMALLEST = 8  # rows and cells of frames to look for a roll in
_COPY_CELLS, _ORBIT_ROWS, _ORBIT_VIEWS = 128, 32, 1440


class Known(NamedTuple):
    """What the flags and files say."""

    rays: Geometry
    shifts: Array  # (views, 2)
    axis: str  # given; assumed, to be the middle; likely, as a file has it; or unknown
    has_frames: bool  # Whole frames are worth reading, and can be afforded.


class _Fit(NamedTuple):
    """What the data say, for one sense of rotation."""

    column: float  # in the middle row
    is_sure: bool
    roll: float = 0.0  # degrees
    tells_roll: bool = False


class Placement:
    """Finds how the detector stood, from a `chain` that gives line integrals."""

    rays: Geometry
    axis: Axis
    is_kept = False

    def __init__(self, chain: Chain, scan: Description, known: Known) -> None:
        self.chain, self.source, self.scan, self.known = chain, chain.source, scan, known
        self.options, self.shifts = scan.options, known.shifts
        self.shape = self.source.stack.slices, self.source.stack.cells
        self.aspect = scan.row_spacing / known.rays.detector_spacing
        self.is_circle = not (known.rays.rays_cross_slices and scan.is_off_the_circle)
        self.readings = Readings(scan, self.source.frames, known.rays, chain.views)
        if self.options.direction == "reverse" and "vectors" in scan.values:
            raise LpdError("The geometry has a vector for each view, so leave out --direction.")
        self.reading = Reading(is_reversed=self.options.direction == "reverse")
        self.notes: list[str] = []
        self._settle()
        if self.options.shifts == "auto":
            self._find_shifts()
        elif self.options.shifts is not None:
            most = np.abs(self.shifts).max()
            self.notes.append(f"Undid the stated shifts of the views, of up to {most:.2f} cells.")
        if not self.options.as_stated:
            self._search()

    @property
    def roll(self) -> float:
        """The detector's roll in degrees."""
        return math.degrees(math.atan(self.axis.tilt / self.aspect))

    def steps(self, axis: Axis | None = None) -> list[Step]:
        return Alignment(axis or self.axis, self.shifts, self.shape, self.aspect).steps()

    def record(self) -> dict[str, Any]:
        applied: dict[str, Any] = {}
        if self.reading.is_reversed:
            applied["direction"] = "reverse"
        if round(self.roll, 4) and not self.is_kept:
            applied["roll"] = round(self.roll, 4)
        if self.shifts.any():
            applied["shifts"] = self.shifts.round(4).tolist()
        return applied

    def keep(self, column: float, tilt: float) -> None:
        """Takes the axis of a store's finished slabs, whose rows were only moved sideways."""
        sampled = self.chain.sampled
        self.axis = Axis(column, (sampled[0] + sampled[-1]) / 2, tilt, turns_rows=False)
        self.rays = centred(self.rays, column)
        self.is_kept = True
        self.notes = [f"The store was begun with the axis at column {column:g}, and keeps that."]

    def _search(self) -> None:
        is_free = self.known.axis != "given"
        column = self.axis.column if is_free or not self._fit.is_sure else self._fit.column
        search = Search(self._copy(), self.readings, column, is_free)
        reading, notes = search.run(self.reading)
        if reading is not self.reading:
            self.reading = reading
            if reading.data == "shifted back":
                self.shifts = self.shifts * [1, -1]
                self._read_again()
            self._settle(tries_direction=False)
        self.notes[:0] = notes  # A wrong arc or order spoils the other estimates.

    def _settle(self, tries_direction: bool = True) -> None:
        """Finds the direction, the axis and the roll, with the shifts so far undone."""
        self.notes = []
        rays = self.readings.rays_of(self.reading)
        stated = self._stated_column(rays)
        is_asked = "auto" in (self.options.axis, self.options.roll, self.options.direction)
        if self.options.as_stated and not is_asked:
            self._fit = _Fit(stated, False)
        elif self.is_circle:
            self._fit = self._on_a_circle(rays.plane)
            if tries_direction:
                rays = self._with_direction(rays)
        else:
            self._fit = self._on_an_orbit(centred(rays, stated))
        self.axis = self._axis(stated, self._roll())
        self.axis = self.axis._replace(column=self._column(rays, stated))
        if self.axis.tilt and self.options.number("roll") is None:
            self.axis = self.axis._replace(turns_rows=not self._is_one_slice())
        self.rays = centred(rays, self.axis.column)

    @cached_property
    def _samples(self) -> dict[int, Array]:
        rows = self.chain.then(*self.steps(Axis(0.0))).sample()
        return {row.number: row.values for row in sorted(rows, key=lambda r: -r.values.std())}

    @cached_property
    def _frames(self) -> Binned | None:
        if not self.known.has_frames or min(self.shape) < _SMALLEST:
            return None
        return self._binned(self.chain.then(*self.steps(Axis(0.0))), 384, is_thinned=True)

    @cached_property
    def _bands(self) -> Copy:
        """Of an orbit: about two turns of a helix, as means over bands of rows."""
        chain = self.chain.then(*self.steps(self._axis(0, self.options.number("roll") or 0)))
        pieces, rows = chain.pieces, self.shape[0]
        first = max(min(pieces.index(chain.sampled_piece), len(pieces) - 2), 0)
        last = min(first + 1, len(pieces) - 1)
        span = range(len(chain.views))[pieces[first].start : pieces[last].stop]
        step, band = math.ceil(len(span) / _ORBIT_VIEWS), math.ceil(rows / _ORBIT_ROWS)
        bands = np.zeros((rows // band, len(span[::step]), self.shape[1]), "f")
        self.source.unpack(range(rows))
        for row in chain.rows(range(len(bands) * band), slice(span.start, span.stop)):
            bands[row.number // band] += row.values[::step] / band
        return Copy(bands, slice(span.start, span.stop, step), band, 1)

    def _read_again(self) -> None:
        for name in ("_samples", "_frames", "_bands"):
            vars(self).pop(name, None)

    def _copy(self) -> Copy:
        if not self.is_circle:
            return self._bands
        frames = self._frames
        if frames is None:
            rows = np.array(self._upright(self.axis))
            if crosses_slices(self.known.rays):
                level = np.rint(self.known.rays.level_row()).clip(0, self.shape[0] - 1)
                rows = np.array(self.chain.then(*self.steps()).sample([int(level)])[0].values)[None]
            factor = math.ceil(self.shape[1] / _COPY_CELLS)
            rows = rows[..., : self.shape[1] // factor * factor]
            return Copy(rows.reshape(*rows.shape[:2], -1, factor).mean(3), slice(None), 0, factor)
        while frames.values.shape[2] > _COPY_CELLS:
            frames = frames.halved()
        values = frames.aligned(self.axis, 0 * self.shifts, self.aspect)
        return Copy(values, slice(None), frames.row_factor, frames.cell_factor)

    def _on_an_orbit(self, rays: Geometry) -> _Fit:
        assert crosses_slices(rays)
        if "vectors" in self.scan.values and self.known.axis != "unknown":
            return _Fit(axis_column(rays), False)
        coarse: Any = self._bands.rays(rays)
        return _Fit(*orbit_axis.estimate(self._bands.values, coarse))

    def _on_a_circle(self, rays: Geometry) -> _Fit:
        frames, given = self._frames, self.options.number("roll")
        axis, is_sure = self._rough_axis(rays, given or 0.0)
        column = axis.column_in((self.shape[0] - 1) / 2)
        roll = math.degrees(math.atan(axis.tilt / self.aspect)) + (given or 0)
        line = None if frames is None else find_line(frames, rays, self.aspect, column, None)
        if frames is None or line is None or not line.is_sure(frames):
            return _Fit(column, is_sure, roll, tells_roll=bool(axis.tilt))
        tells_roll = line.tells_roll(self.shape)
        if tells_roll:
            roll = math.degrees(line.roll) if line.is_rolled(self.shape) else 0.0
        # Single rows have all their cells, and so are finer than binned frames where both agree.
        if roll and given is None and frames.cell_factor > 2:
            column = self._rough_axis(rays, roll)[0].column
        elif (roll and given is None) or axis.tilt:
            column = math.inf  # The rows' own estimate was made with another roll.
        is_same = abs(line.column - column) < max(0.15, 0.05 * frames.cell_factor)
        return _Fit(column if is_same else round(line.column, 2), True, roll, tells_roll)

    def _rough_axis(self, rays: Geometry, roll: float) -> tuple[Axis, bool]:
        """The axis from single rows, once `roll` is undone in them; and whether it is sure."""
        upright = self._upright(self._axis((self.shape[1] - 1) / 2, roll))
        samples = dict(zip(self._samples, upright, strict=True))
        if self.known.axis in ("given", "assumed"):
            samples = dict(list(samples.items())[:1])
        try:
            return axis_line.estimated(samples, rays)
        except LpdError:
            if self.options.axis == "auto":
                raise
            return Axis(self._stated_column(rays)), False

    def _with_direction(self, rays: Geometry) -> Geometry:
        rival = other_direction(self.scan, self.source.frames)
        found = 0  # Parallel rays fit both directions alike.
        turned = turning_the_other_way(rays)
        if rays.is_divergent:
            other = self._on_a_circle(turned.plane)
            mismatches = self._mismatches(rays, self._fit), self._mismatches(turned, other)
            found = direction.better(*mismatches, is_whole_turn(rays.plane))
        if found < 0:
            finding = f"The data fit better with {rival.what}"
            self.notes.append(verdict(finding, rival.flags, rival.is_stated))
            # Behind an objection too, so that the other estimates are right.
            self._fit = other
            self.reading = self.reading._replace(is_reversed=not self.reading.is_reversed)
            return turned
        is_asked = self.options.direction == "auto" or self.source.frames.direction_is_unknown
        if not found and is_asked and not rival.is_stated:
            text = "The data do not tell the direction of rotation, so the angles are as stated."
            self.notes.append(Assumption(f"{text} {rival.flags} mirrors the image."))
        return rays

    def _mismatches(self, rays: Geometry, fit: _Fit) -> Array:
        axis, rays = self._axis(fit.column, fit.roll), centred(rays.plane, fit.column)
        if self._frames:
            coarse = reduced(rays, slice(None), self._frames.cell_factor)
            return direction.mismatches(self._frames.bands(axis, self.aspect), coarse)
        return direction.mismatches(self._upright(axis), rays)

    def _column(self, rays: Geometry, stated: float) -> float:
        found, is_sure, *_ = self._fit
        status, views = self.known.axis, len(rays.angles)
        slack = {"given": 1, "assumed": 0.3}.get(status)
        slack = max(slack, self.shape[1] / 1000, 60 / views - 1) if slack else 0.06
        if abs(found - stated) <= slack:
            if status in ("likely", "unknown") and is_sure:
                self.notes.append(axis_line.estimate_note(stated))
            return stated
        flags = f"--axis {found:.2f}"
        if self.options.detector_offset is not None:
            flags = f"--detector-offset {centred(rays, found).detector_offset:.4g}"
        better = None
        if not is_sure or status in ("given", "assumed"):
            better = better_column(self._copy(), rays, [stated, found])
        if status in ("given", "assumed"):
            if not is_sure or better == stated:
                return stated
            finding = f"The data put the rotation axis at column {found:.2f}, not at {stated:g}"
            self.notes.append(verdict(finding, flags, is_stated=status == "given"))
            return stated if status == "given" else found
        if is_sure or better == found:
            self.notes.append(axis_line.estimate_note(found))
            return found
        text = f"The rotation axis is left at column {stated:g}, as its estimate is unsure."
        self.notes.append(Doubt(f"{text} If edges look doubled, try {flags}", flags))
        return stated

    def _roll(self) -> float:
        given, in_file = self.options.number("roll"), self.source.frames.roll
        seen, tells = round(self._fit.roll, 3), self._fit.tells_roll
        if given is not None:
            cells_apart = math.radians(abs(seen - given)) * self.shape[0] / 2
            if tells and cells_apart > 0.75:
                finding = f"The data show a roll of {seen:.2f} degrees, not {given:g}"
                self.notes.append(verdict(finding, f"--roll {seen:.2f}", is_stated=True))
            elif given:
                self.notes.append(f"Undid a roll of {given:g} degrees.")
            return given
        if seen:
            finding = f"The axis is tilted in the frames by a roll of {seen:g} degrees"
            self.notes.append(f"{finding}, as the data show; --roll sets it. That is undone.")
        elif in_file and not tells and math.radians(abs(in_file)) * self.shape[0] / 2 > 0.75:
            text = f"The file states a roll of {abs(in_file):g} degrees, but not its sign."
            self.notes.append(Objection(f"{text} Try --roll {in_file:g} and --roll {-in_file:g}"))
        elif in_file or self.options.roll:
            self.notes.append("The data show no roll of the detector; --roll sets one.")
        return seen

    def _axis(self, column: float, roll: float) -> Axis:
        tilt = round(math.tan(math.radians(roll)) * self.aspect, 6)
        return Axis(column, (self.shape[0] - 1) / 2, tilt)

    def _upright(self, axis: Axis) -> list[Array]:
        if not axis.tilt:
            return list(self._samples.values())
        alignment = Alignment(axis, 0 * self.shifts, self.shape, self.aspect)
        return [alignment.straightened(each, number) for number, each in self._samples.items()]

    def _is_one_slice(self) -> bool:
        """If every row shows the same, nothing tells that the rows are turned as well."""
        rows = np.array(self._upright(self.axis))
        spread = rows.std(0)
        return bool(spread.max() < 0.1 * np.ptp(rows) and spread.mean() < 0.02 * rows.std())

    def _stated_column(self, rays: Geometry) -> float:
        column, last = self.options.axis_column(), rays.detector_count - 1
        if column is None:
            return axis_column(rays)
        if not 0 <= column <= last:
            raise LpdError(f"Column {column:g} is off the detector. Give --axis from 0 to {last}.")
        return column

    def _find_shifts(self) -> None:
        offset = self.scan.values.get("row_offset", 0.0)
        cone = (self.scan.row_spacing, offset) if self.rays.rays_cross_slices else None
        first = self.reading._replace(is_reversed=self.options.direction == "reverse")
        for _ in range(2):  # Steadier views may show another direction or roll.
            was_reversed, roll_before = self.reading.is_reversed, self.roll
            frames = self._binned(self.chain.then(*self.steps()), 192, is_thinned=False)
            found = estimate_shifts(frames, self.rays.plane, cone)
            if not found.is_moving.any():
                break
            # They were found in upright frames.
            turn = [[1, self.axis.tilt], [-self.axis.tilt / self.aspect**2, 1]]
            self.shifts = self.shifts + (found.values * found.is_moving) @ turn
            if self.known.axis in ("unknown", "likely"):
                self.shifts[:, 1] -= self.shifts[:, 1].mean()
            self._read_again()
            self.reading = first
            self._settle()
            if self.reading.is_reversed == was_reversed and abs(self.roll - roll_before) < 0.2:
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
            (self.shape[0], len(chain.views), self.shape[1]),
            side,
            is_thinned,
        )
