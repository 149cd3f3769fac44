"""Chooses a scan's steps. Each stage looks at a few rows, through the steps chosen so far."""

from functools import partial

import numpy as np

from lpd.common.errors import LpdError, whole_number
from lpd.common.words import counted, listed
from lpd.scans import geometry
from lpd.scans.calibration.axis_line import locate_axis
from lpd.scans.frames import flat_field
from lpd.scans.options import ScanOptions
from lpd.scans.sinograms import blocked_views, bright_spots, dead_cells, logarithm, stripes, tilt
from lpd.scans.source import Source
from lpd.scans.steps import Row, Step, corrected
from lpd.scans.units import ModelDefaults, choose_units, require_transmitted

_SAMPLES = 7


class Preprocessing:
    def __init__(self, source: Source, options: ScanOptions, model: ModelDefaults) -> None:
        self.source, self.options, self.model = source, options, model
        self.notes = notes = list(source.frames.notes)
        self.steps: list[Step] = []
        self.stated = stated = geometry.stated_values(options, source.frames)
        source.lay_out(options.layout, *geometry.expected_shape(stated, model.geometry))
        self.binning = whole_number("--bin", options.bin, most=source.stack.cells)
        shape = source.stack.data.shape[1:]
        self.values = geometry.completed(stated, model.geometry, shape, self.binning, notes)
        self.rays = geometry.rays(self.values, *shape)
        self.is_cone = self.values.get("beam") == "cone"

    def add(self, step: Step, note: str = "") -> None:
        self.steps.append(step)
        self.notes += [note] if note else []

    def sample(self) -> list[Row]:
        return [next(corrected(self.source, self.steps, row)) for row in self.source.samples]

    def choose_rows(self, margin: int) -> None:
        source, count = self.source, self.source.stack.slices
        self.rows = rows = range(count)[slice(None) if self.is_cone else self.options.slice_range()]
        if not rows:
            raise LpdError(f"--slices {self.options.slices} picks none of the {count} slices.")
        source.unpack(source.around(rows, margin))
        some = {rows[round(at)] for at in np.linspace(0.04, 0.96, _SAMPLES) * (len(rows) - 1)}
        source.samples = {(r := range(n, n + 1)): list(source.read(r)) for n in sorted(some)}

    def normalise(self) -> None:
        """From stored values to line integrals, without the detector's defects."""
        frames, repairs = self.source.frames, not self.options.no_repair
        stored = [row.values.astype(np.float32) for row in self.sample()]
        busiest = max(stored, key=lambda values: np.nan_to_num(values, posinf=0).std())
        self.units = units = choose_units(frames, busiest, self.options, self.model)
        if frames.darks and (kind := units.kind) != "counts":
            self.notes.append(f"The file's darks are not used, since its data are taken as {kind}.")
        self.add(step := partial(flat_field.normalise, units=units, repairs=repairs))
        samples = [row.values for row in self.sample()]
        if units.is_pre_log:
            require_transmitted(max(samples, key=np.nanmedian))
        if repairs and (blocked := blocked_views.find(samples, units.is_pre_log)):
            lit = step.keywords["views"] = np.delete(np.arange(len(self.rays.angles)), blocked)
            self.rays = self.rays.replace(angles=self.rays.angles[lit])
            what = f"{counted(len(blocked), 'view')} with no beam (blocked or blank)"
            self.notes.append(f"Left out {what}: {listed(blocked, 8)}.")
        self.add(partial(dead_cells.fill, is_pre_log=units.is_pre_log, searches=repairs))
        if units.is_pre_log:
            self.add(logarithm.take)
        if repairs:
            self.add(bright_spots.remove)

    def calibrate(self) -> list[Row]:
        """Finds the axis, and adds the steps that depend on it. Returns samples, busiest first."""
        samples = sorted(self.sample(), key=lambda row: -row.values.std())
        sinograms, self.source.samples = {row.number: row.values for row in samples}, {}
        known = "detector_offset" in self.stated, not self.source.frames.axis_is_unknown
        self.axis, notes = locate_axis(sinograms, self.rays, self.options, *known)
        self.notes += notes
        self.rays = geometry.centred(self.rays, self.axis.column)
        if self.options.rings:
            self.add(partial(stripes.remove, axis=self.axis), stripes.REMOVED)
        if self.axis.tilt:
            self.add(partial(tilt.undo, axis=self.axis))
        return samples
