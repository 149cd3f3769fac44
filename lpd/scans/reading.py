"""`lpd.read_scan`: the one way from files, through a reader and the corrections, to a Scan."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, whole_number
from lpd.common.words import counted, listed
from lpd.io.limits import reading
from lpd.physics.extent import is_cut_off
from lpd.physics.geometry import Geometry
from lpd.scans import geometry as scan_geometry
from lpd.scans import survey
from lpd.scans.cleaning import Cleaning, Raw
from lpd.scans.options import ScanOptions
from lpd.scans.scan import Scan
from lpd.scans.sinograms import blocked_views
from lpd.scans.source import Source
from lpd.scans.units import Habits, choose_units, require_transmitted

_SAMPLES = 7


def read_scan(path: str | Path, **options: Any) -> Scan:
    """Opens a file, folder or glob. The keywords are `lpd reconstruct`'s flags for a scan.

    Read `notes` on the result: it says what was corrected, and what looks wrong.
    """
    return open_scan(Path(path).expanduser(), ScanOptions.from_keywords(options))


def open_scan(
    path: Path,
    options: ScanOptions,
    habits: Habits | None = None,
    scratch: Path | None = None,
    unpacks: bool = True,
) -> Scan:
    """Compressed frames are unpacked once into `scratch`, by default the temporary folder."""
    source = Source(path, options, scratch, unpacks)
    try:
        return _assembled(source, options, habits or Habits())
    except BaseException:
        source.close()
        raise


def _assembled(source: Source, options: ScanOptions, habits: Habits) -> Scan:
    notes = list(source.frames.notes)
    stated = scan_geometry.stated_values(options, source.frames)
    source.lay_out(options.layout, *scan_geometry.expected_shape(stated, habits.geometry))
    stack = source.stack
    binning = whole_number("--bin", options.bin, most=stack.cells)
    values = scan_geometry.completed(stated, habits.geometry, stack.data.shape[1:], binning, notes)
    rays = scan_geometry.rays(values, stack.views, stack.cells)
    is_cone = values.get("beam") == "cone"
    chosen = range(stack.slices)[slice(None) if is_cone else options.slice_range()]
    if not chosen:
        raise LpdError(f"--slices {options.slices} picks none of the {stack.slices} slices.")

    source.unpack(chosen)
    rows = sorted(
        {chosen[round(at)] for at in np.linspace(0.04, 0.96, _SAMPLES) * (len(chosen) - 1)}
    )
    raws = [next(source.read(range(row, row + 1))) for row in rows]
    cleaning = _cleaning(source, raws, options, habits, notes)
    if cleaning.lit_views is not None:
        rays = rays.replace(angles=rays.angles[cleaning.lit_views])
    with reading(source.frames.path):
        cleaned = {raw.number: cleaning.line_integrals(raw) for raw in raws}
    # An empty slice would tell nothing.
    samples = {row: cleaned[row][0] for row in sorted(rows, key=lambda r: -cleaned[r][0].std())}
    busiest, sinogram = next(iter(samples.items()))

    is_unknown = source.frames.axis_is_unknown and "detector_offset" not in stated
    axis = _axis(samples, rays, options, is_unknown, "detector_offset" in stated, notes)
    rays = scan_geometry.centred(rays, axis.column)
    notes += survey.remarks(sinogram, rays, axis.column, options.rings)
    if cut_off := any(
        is_cut_off(sample, rays)
        for sample in samples.values()
        if sample.std() > 0.15 * sinogram.std()
    ):
        notes.append(
            "The views do not end in air: the object is wider than the detector, or the open beam "
            "is off. They are continued past their ends, and values may be off by a smooth amount."
        )

    views = scan_geometry.kept_views(rays, options.views)
    geometry = scan_geometry.with_grid(rays, values, sinogram, binning)
    geometry = scan_geometry.reduced(geometry, views, binning)
    pitch = values.get("row_spacing", rays.detector_spacing)
    if is_cone:
        geometry = scan_geometry.as_cone(geometry, values, stack.slices, pitch, binning)
    notes += survey.cone_remarks(geometry, stack.slices, pitch)
    row_binning = binning if is_cone else 1
    return Scan(
        geometry,
        source,
        replace(
            cleaning, rings=options.rings, axis=axis.column, middle=axis.middle, lean=axis.lean
        ),
        chosen,
        views,
        binning,
        row_binning,
        geometry.pixel_size if is_cone else pitch / rays.magnification * abs(chosen.step),
        notes,
        min(chosen.index(busiest) // row_binning, len(chosen) // row_binning - 1),
        cut_off,
        {row: repairs for row, (_, repairs) in cleaned.items()},
    )


def _cleaning(
    source: Source, raws: list[Raw], options: ScanOptions, habits: Habits, notes: list[str]
) -> Cleaning:
    frames = source.frames
    telling = max(raws, key=lambda raw: np.nan_to_num(raw.views.astype(np.float32), posinf=0).std())
    units = choose_units(frames, telling.views.astype(np.float32), options, habits)
    cleaning = Cleaning(units, repairs=not options.no_repair)
    if frames.darks and units.kind != "counts":
        notes.append(f"The file's darks are not used, since its data are taken as {units.kind}.")
    with reading(frames.path):
        samples = [cleaning.normalised(raw)[0] for raw in raws]
    if units.is_pre_log:
        require_transmitted(max(samples, key=np.nanmedian))
    if options.no_repair:
        return cleaning
    flagged = [blocked_views.find(values, units.is_pre_log) for values in samples if values.any()]
    if not flagged or not len(blocked := np.flatnonzero(np.mean(flagged, 0) > 0.5)):
        return cleaning
    notes.append(
        f"Left out {counted(len(blocked), 'view')} with no beam (blocked or blank): "
        f"{listed(blocked.tolist(), 8)}."
    )
    return replace(cleaning, lit_views=np.setdiff1d(np.arange(source.stack.views), blocked))


def _axis(
    samples: dict[int, Array],
    rays: Geometry,
    options: ScanOptions,
    is_unknown: bool,
    is_stated: bool,
    notes: list[str],
) -> survey.Axis:
    if options.axis == "auto" or (options.axis is None and is_unknown):
        axis, note = survey.find_axis(samples, rays)
        notes.append(note)
        return axis
    column = options.axis_column()
    is_given = is_stated or column is not None
    if column is None:
        column = (rays.detector_count - 1) / 2 - rays.detector_offset / rays.detector_spacing
    elif not 0 <= column <= (last := rays.detector_count - 1):
        raise LpdError(f"Column {column:g} is off the detector. Give --axis from 0 to {last}.")
    notes += survey.doubt_axis(next(iter(samples.values())), rays, column, is_given)
    return survey.Axis(column)
