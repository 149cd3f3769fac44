"""Chooses a scan's steps. Each stage looks at a few rows, through the steps chosen so far."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, whole_number
from lpd.common.words import counted, listed
from lpd.io.shifts_file import read_shifts
from lpd.scans import geometry
from lpd.scans.calibration import orientation
from lpd.scans.calibration.binned import binned
from lpd.scans.calibration.placement import Known, Placement
from lpd.scans.frames import flat_field, flux, paganin, saturation
from lpd.scans.options import ScanOptions
from lpd.scans.sinograms import (
    blocked_views,
    bright_spots,
    dead_cells,
    hardening,
    logarithm,
    metal,
    scatter,
    stripes,
)
from lpd.scans.source import Source
from lpd.scans.steps import Row, RowsStep, Step, corrected
from lpd.scans.units import ModelDefaults, choose_units, require_transmitted

_SAMPLES = 7
_SMALL = 2**27  # values of a scan whose roll is sought in all rows, though few may be wanted


class Preprocessing:
    def __init__(self, source: Source, options: ScanOptions, model: ModelDefaults) -> None:
        self.source, self.options, self.model = source, options, model
        self.notes = notes = list(source.frames.notes)
        self.steps: list[Step] = []
        self.applied: dict[str, Any] = {}  # for the record
        self.stated = stated = geometry.stated_values(options, source.frames)
        geometry.place_detector(stated, options)
        notes += orientation.lay_out(source, options, stated, model.geometry)
        self.binning = whole_number("--bin", options.bin, most=source.stack.cells)
        shape = source.stack.data.shape[1:]
        self.values = geometry.completed(stated, model.geometry, shape, self.binning, notes)
        self.rays = geometry.rays(self.values, *shape)
        self.is_cone = self.values.get("beam") == "cone"
        self.row_spacing: float = self.values.get("row_spacing", self.rays.detector_spacing)
        self.shifts = self._stated_shifts()

    def add(self, step: Step, note: str = "") -> None:
        self.steps.append(step)
        self.notes += [note] if note else []

    def sample(self, rows: list[int] | None = None) -> list[Row]:
        return [
            next(corrected(self.source, self.steps, range(n, n + 1))) for n in rows or self.sampled
        ]

    def choose_rows(self, margin: int) -> None:
        source, count = self.source, self.source.stack.slices
        self.rows = rows = range(count)[slice(None) if self.is_cone else self.options.slice_range()]
        if not rows:
            raise LpdError(f"--slices {self.options.slices} picks none of the {count} slices.")
        self.looked_at = rows = range(count) if self.options.needs_whole_frames else rows
        source.unpack(source.around(rows, margin))
        some = {rows[round(at)] for at in np.linspace(0.04, 0.96, _SAMPLES) * (len(rows) - 1)}
        self.sampled = sorted(some)
        source.samples = {(r := range(n, n + 1)): list(source.read(r)) for n in self.sampled}

    def normalise(self) -> None:
        """From stored values to line integrals, without the detector's defects."""
        frames, repairs, stored = self.source.frames, not self.options.no_repair, self.sample()
        as_floats = (row.values.astype(np.float32) for row in stored)
        busiest = max(as_floats, key=lambda values: np.nan_to_num(values, posinf=0).std())
        units = choose_units(frames, busiest, self.options, self.model)
        self.is_white_found = units.kind == "counts" and not (frames.flats or units.photons)
        if self.is_white_found:
            units = replace(units, photons=flat_field.white_level(stored))
        self.units = units
        if units.kind == "counts":
            self.notes += saturation.doubts(stored)
        if frames.darks and (kind := units.kind) != "counts":
            self.notes.append(f"The file's darks are not used, since its data are taken as {kind}.")
        drift = flat_field.find_drift(stored, frames.flats.views_before) if frames.flats else None
        if drift:
            self.applied["flat_groups"] = len(drift.groups)
            self.notes.append(
                f"The beam changed between the {len(drift.groups)} groups of flats, so each view's "
                "flat is interpolated in time."
            )
        self.add(step := partial(flat_field.normalise, units=units, repairs=repairs, drift=drift))
        views = np.array(self.options.chosen_views(len(self.rays.angles)))
        if len(views) < len(self.rays.angles):
            step.keywords["views"] = views
            self.rays, self.shifts = self.rays.views(views), self.shifts[views]
            self.applied["view_range"] = [int(views[0]), int(views[-1]) + 1]
        samples = [row.values for row in self.sample()]
        self.transmitted = None  # the busiest sample, before any repair
        if units.is_pre_log:
            require_transmitted(max(samples, key=np.nanmedian))
            self.transmitted = min(samples, key=np.nanmean)
        if repairs and dead_cells.are_rare_counts(samples):
            repairs = False
            self.notes.append(
                "The cells count so little that a dead one or a bright spot cannot be told, so "
                "none is repaired."
            )
        if repairs and (blocked := blocked_views.find(samples, units.is_pre_log)):
            lit = np.delete(np.arange(len(views)), blocked)
            step.keywords["views"] = views[lit]
            self.rays, self.shifts = self.rays.views(lit), self.shifts[lit]
            what = f"{counted(len(blocked), 'view')} with no beam (blocked or blank)"
            self.notes.append(f"Left out {what}: {listed(views[blocked].tolist(), 8)}.")
        fill = partial(dead_cells.fill, is_pre_log=units.is_pre_log, searches=repairs)
        self.add(partial(fill, has_fringes=bool(self.options.paganin)))
        if self.options.scatter:
            self._remove_scatter(self.options.scatter)
        if units.is_pre_log:
            self.add(logarithm.take)
        if repairs:
            self.add(partial(bright_spots.remove, angles=self.rays.angles))

    def _remove_scatter(self, share: float) -> None:
        self.applied["scatter"] = share
        note = f"Took out a haze of {share:.1%} of the open beam."
        step = scatter.remove if self.units.is_pre_log else scatter.remove_after_logarithm
        self.add(partial(step, share=share), note)

    def level_flux(self) -> None:
        self.air = air = flux.measure([row.values for row in self.sample()])
        if not self.options.flux:
            return
        self.notes.append(flux.describe(air, self.units.photons))
        if air.is_off:
            self.applied["flux"] = "air"
            levels = air.levels if air.is_changing else np.full_like(air.levels, air.levels.mean())
            # What may not be air shows how the beam changes, but not how bright it is.
            levels = levels - (0 if air.is_sure or self.is_white_found else levels.min())
            # Bright spots are told by the views around them, which should be level by then.
            is_last = getattr(self.steps[-1], "func", None) is bright_spots.remove
            place = len(self.steps) - 1 if is_last else len(self.steps)
            self.steps.insert(place, partial(flux.undo, levels=levels))

    def calibrate(self, kept_axis: tuple[float, float] | None) -> list[Row]:
        """Finds the geometry, and adds the steps that need it. Returns samples, busiest first."""
        options, stack = self.options, self.source.stack
        samples = sorted(self.sample(), key=lambda row: -row.values.std())
        axis = self._what_is_known_of_the_axis()
        is_wanted = axis in ("unknown", "likely") or self.is_cone or options.roll is not None
        is_wanted |= stack.layout[0] == "a"
        is_small = math.prod(stack.data.shape) <= _SMALL
        has_frames = is_wanted and (is_small or len(self.looked_at) == stack.slices)
        offset = self.values.get("row_offset", 0.0) if self.is_cone else None
        known = Known(self.rays, self.shifts, axis, self.row_spacing, offset, has_frames)
        placement = Placement(self.source, self.steps, self.sampled, options, known)
        if kept_axis and axis in ("unknown", "likely") and options.roll is None:
            placement.keep(*kept_axis)
        self.rays, self.axis = placement.rays, placement.axis
        self.notes += placement.notes
        self.applied |= placement.record()
        if options.rings:
            self.add(partial(stripes.remove, axis=self.axis), stripes.REMOVED)
        if alpha := options.paganin:
            self.steps += paganin.steps(
                alpha, (self.row_spacing, self.rays.detector_spacing), stack.cells
            )
            self.applied["paganin"] = alpha
            self.notes.append(f"Retrieved the phase by Paganin's filter, with alpha {alpha:g}.")
        self.steps += placement.steps()
        margin = sum(step.margin for step in self.steps if isinstance(step, RowsStep))
        self.source.unpack(self.source.around(self.rows, margin))
        return samples

    def linearise(self, samples: list[Row]) -> None:
        """Undoes beam hardening, last of all, since its estimate needs a sharp image."""
        coefficient = self.options.number("hardening")
        if self.options.hardening == "auto":
            found = hardening.estimate(self.plane_sinograms(samples, 3), self.rays)
            self.notes.append(hardening.describe(found))
            coefficient = found.coefficient if found.is_seen else 0
        elif coefficient:
            self.notes.append(f"Undid beam hardening by p + {coefficient:g} p^2.")
        if coefficient:
            self.applied["hardening"] = coefficient
            self.add(partial(hardening.undo, coefficient=coefficient))

    def distrust_metal(self, samples: list[Row]) -> None:
        if self.options.metal is None:
            return
        given = self.options.number("metal")
        level = metal.Level(given or 0.0, is_auto=False)
        if given is None:
            level = metal.usual_level(self.plane_sinograms(samples, 3), self.rays)
        self.applied["metal"] = float(f"{min(level.value, 1e30):.4g}")
        note = (
            f"What attenuates over {level.value:.3g} per mm is taken for metal; --metal sets that."
        )
        if not self.is_cone:
            self.add(partial(metal.remove_in_slice, rays=self.rays, level=level), note)
            return
        frames = binned(
            lambda rows: (row.values for row in corrected(self.source, self.steps, rows)),
            (self.source.stack.slices, *self.rays.sinogram_shape),
            metal.CONE_SIDE,
        )
        rows = self.row_spacing, self.values.get("row_offset", 0.0)
        self.add(metal.ConeMetal(frames, self.rays, *rows, level), note)

    def plane_sinograms(self, samples: list[Row], most: int) -> list[Array]:
        """Of rows that make a slice each: the busiest, or a cone's nearest to its mid-plane."""
        rows = [row.number for row in samples[:most]]
        if self.is_cone:
            count = self.source.stack.slices
            middle = (count - 1) / 2 - self.values.get("row_offset", 0) / self.row_spacing
            apart = (self.rays.detector_count // 50 + 1) * (np.arange(most) - most // 2)
            rows = np.unique(np.rint(middle + apart).clip(0, count - 1).astype(int)).tolist()
        return [row.values for row in self.sample(rows)]

    def _what_is_known_of_the_axis(self) -> str:
        frames = self.source.frames
        if self.options.axis is not None:
            return "unknown" if self.options.axis == "auto" else "given"
        by_user = geometry.given_values(self.options)
        if "detector_offset" in (by_user if frames.axis_is_unknown else self.stated):
            return "given"
        if frames.axis_is_unknown:
            return "likely" if "detector_offset" in frames.geometry else "unknown"
        layout = self.source.stack.layout
        is_raw = "s" in layout and (
            self.units.kind == "counts" or (layout[0] == "a" and self.units.is_pre_log)
        )
        return "likely" if is_raw and "detector_offset" not in self.values else "assumed"

    def _stated_shifts(self) -> Array:
        stack, path = self.source.stack, self.options.shifts
        if path is None or path == "auto":
            in_file = self.source.frames.shifts
            if in_file is None or not in_file.any():
                return np.zeros((stack.views, 2))
            most = np.abs(in_file).max()
            self.notes.append(f"Undid the file's shifts of the views, of up to {most:.2f} cells.")
            return in_file[:, ::-1] if stack.layout == "ads" else in_file
        shifts = read_shifts(Path(path), stack.views)
        if (np.abs(shifts).max(0) >= (sides := [stack.slices, stack.cells])).any():
            raise LpdError(
                f"{path} moves views off the detector's {sides[0]} rows of {sides[1]} cells. Give "
                "shifts in cells: first along the rows' numbering, then along the cells'."
            )
        return shifts
