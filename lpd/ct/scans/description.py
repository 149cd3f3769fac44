"""The first stage of a scan: what its flags and files say, before the data have a say."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, whole_number
from lpd.ct.fbp.helical import require_cover
from lpd.ct.geometry import Geometry, VolumeBeam, crosses_slices
from lpd.ct.geometry_files.shifts_file import read_shifts
from lpd.ct.scans.calibration import orientation
from lpd.ct.scans.options import ScanOptions
from lpd.ct.scans.rays import about_its_middle, stored_rays
from lpd.ct.scans.source import Source
from lpd.ct.scans.stated import (
    Values,
    completed,
    cropped_values,
    is_off_the_circle,
    stated_values,
    with_detector_placed,
)


@dataclass(frozen=True, eq=False)
class Description:
    options: ScanOptions
    stated: Values  # by the flags and the files
    values: Values  # and by the model, where those say nothing
    views: range  # of the stored ones
    rays: Geometry  # of those views, with no grid yet
    shifts: Array  # (views, 2), as --shifts
    binning: int
    notes: tuple[str, ...]
    shape: tuple[int, int, int]  # the stored rows, views and cells
    layout: str

    @property
    def row_spacing(self) -> float:
        return float(self.values.get("row_spacing", self.rays.detector_spacing))

    @property
    def is_off_the_circle(self) -> bool:
        """Whether the estimates that compare a row's opposite views would fail."""
        return is_off_the_circle(self.values) or abs(self.values.get("slant", 0)) > 0.3


def describe(source: Source, options: ScanOptions, model: Geometry | None) -> Description:
    stated = with_detector_placed(stated_values(options, source.frames), options)
    stated, said = orientation.lay_out(source, options, stated, model)
    notes = [*source.frames.notes, *said]
    shape = source.stack.data.shape
    binning = whole_number("--bin", options.bin, most=source.stack.cells)
    values = completed(stated, model, shape[1:], binning, notes)
    values = cropped_values(values, source.stack)
    rays = stored_rays(values, *shape)
    views = options.chosen_views(shape[1])
    if len(views) < shape[1]:
        rays = rays.views(np.array(views))
        if crosses_slices(rays) and "whole" not in values:
            rays = about_its_middle(rays)
    if crosses_slices(rays):
        _require_a_usable_orbit(rays, options, binning, is_off_the_circle(values))
    shifts = _stated_shifts(source, options, notes)[np.array(views)]
    stored = shape, source.stack.layout
    return Description(options, stated, values, views, rays, shifts, binning, tuple(notes), *stored)


def _require_a_usable_orbit(
    rays: VolumeBeam, options: ScanOptions, binning: int, is_off_the_circle: bool
) -> None:
    if rays.detector_rows < 2 * binning:
        raise LpdError(
            f"This cone beam needs at least {2 * binning} detector rows, but the data have "
            f"{rays.detector_rows}. Check --layout, or use --beam fan."
        )
    if options.bin_rows != 1:
        raise LpdError("--bin-rows is for a stack. In a cone, --bin averages rows and cells alike.")
    if rays.travels:
        require_cover(rays)
    if options.metal not in (None, "off") and (rays.travels or rays.is_tilted):
        raise LpdError("--metal works only for a circle about an upright axis. Leave it out.")
    for name in ("roll", "shifts", "hardening"):
        if is_off_the_circle and getattr(options, name) == "auto":
            raise LpdError(
                f"--{name} auto works only for a circle about an upright axis. State it."
            )


def _stated_shifts(source: Source, options: ScanOptions, notes: list[str]) -> Array:
    stack, path = source.stack, options.shifts
    if path is None or path == "auto":
        in_file = source.frames.shifts
        if in_file is None or not in_file.any():
            return np.zeros((stack.views, 2))
        most = np.abs(in_file).max()
        notes.append(f"Undid the file's shifts of the views, of up to {most:.2f} cells.")
        return in_file[:, ::-1] if stack.layout == "ads" else in_file
    shifts = read_shifts(Path(path), stack.views)
    sides = [stack.slices, stack.cells]
    if (np.abs(shifts).max(0) >= sides).any():
        raise LpdError(
            f"{path} moves views off the detector's {sides[0]} rows of {sides[1]} cells. Give "
            "shifts in cells: first along the rows' numbering, then along the cells'."
        )
    return shifts
