"""What is known of a scan, as titled lines: from a scanner's file, the files, or the whole Scan."""

from typing import Any

import numpy as np

from lpd.common.words import counted
from lpd.ct.scans.notes import Assumption
from lpd.ct.scans.options import ScanOptions
from lpd.ct.scans.readers.frames import Frames
from lpd.ct.scans.readers.scanners.setup import Setup
from lpd.ct.scans.scan import Scan

Facts = dict[str, str]


def _mm(length: float) -> str:
    """The length as text, with all the digits that a file states but not those of rounding."""
    return f"{length + 0:.15g} mm"


def _distances(source: float, whole: float) -> Facts:
    return {
        "Source to axis": _mm(source),
        "Source to detector": _mm(whole),
        "Magnification": f"{whole / source:.4g}",
    }


def _detector(columns: int, rows: int, pitch: float, row_pitch: float, is_mm: bool = True) -> str:
    is_square = abs(row_pitch / pitch - 1) <= 1e-6
    size = f"{pitch:.6g}" if is_square else f"{pitch:.6g} x {row_pitch:.6g}"
    pixels = f"{columns} x {rows} pixels (columns x rows)"
    return f"{pixels} of {size} mm" if is_mm else pixels


def _views(degrees: Any) -> str:
    return f"{len(degrees)}, from {degrees[0] + 0:.6g} to {degrees[-1] + 0:.6g} degrees"


def _orbit(g: Any) -> Facts:
    """What sets it apart from a circle with a flat, upright detector."""
    parts = []
    if g.travels:
        feed = np.ptp(g.orbit.heights) / np.ptp(g.angles) * 2 * np.pi
        parts.append(f"it rises {feed:.4g} mm a turn")
    if g.orbit.elevation > 1e-4:
        parts.append(f"the axis is tilted by {np.degrees(g.orbit.elevation):.4g} degrees")
    if getattr(g, "slant", 0):
        parts.append(f"the detector is slanted by {g.slant:g} degrees")
    if g.is_curved:
        parts.append("the detector is curved")
    return {"Orbit": "; ".join(parts)} if parts else {}


def of_setup(setup: Setup) -> Facts:
    facts = {"Format": f"{setup.format} ({setup.path.name})"}
    facts |= _distances(setup.source_distance, setup.source_detector_distance)
    facts["Detector"] = _detector(
        setup.columns, setup.rows, setup.column_spacing, setup.row_spacing
    )
    facts["Views"] = f"{setup.views}, {abs(setup.step):.6g} degrees apart"
    if setup.white_level:
        facts["White level"] = f"{setup.white_level:g}"
    return facts


def of_frames(frames: Frames) -> Facts:
    shape = " x ".join(map(str, frames.data.shape))
    files = counted(len(set(frames.files)), "file")
    facts = {"Format": frames.format, "Data": f"{shape} values, read from {files}"}
    for name, field in [("Flats", frames.flats), ("Darks", frames.darks)]:
        if field:
            facts[name] = " x ".join(map(str, field.frames.shape))
    return facts


def assumptions(scan: Scan, options: ScanOptions) -> list[str]:
    """The defaults that `lpd reconstruct` takes without a word."""
    frames, lines = scan.source.frames, []
    if not scan.geometry.is_divergent and "beam" not in scan.stated:
        lines += ["No source distance is given, so the rays are parallel; --beam sets that."]
    if not (options.input or options.photons or options.darks or frames.kind):
        kind = scan.units.kind.replace("-", " ")
        lines += [f"By their look, the values are {kind}; --input sets that."]
    is_told = frames.axis_is_unknown or options.axis is not None or "detector_offset" in scan.stated
    if not is_told and scan.record()["axis"] == (scan.source.stack.cells - 1) / 2:
        lines += ["The rotation axis is in the detector's middle; --axis auto estimates it."]
    return list(map(Assumption, lines))


def of_scan(scan: Scan, options: ScanOptions) -> Facts:
    """The scan as it will be reconstructed: after the flags, and after what the data tell."""
    g: Any = scan.geometry
    stack = scan.source.stack
    facts = of_frames(scan.source.frames)
    facts["Values"], facts["Beam"] = scan.units.kind.replace("-", " "), g.beam
    if g.beam == "vectors":
        facts["Beam"] = f"{'cone' if g.is_divergent else 'parallel'}, with vectors for each view"
    if scan.units.photons:
        facts["White level"] = f"{scan.units.photons:g}"
    if g.is_divergent:
        facts |= _distances(g.source_distance, g.source_distance + g.detector_distance)
    pitch = g.detector_spacing / scan.binning
    is_mm = "detector_spacing" in scan.stated
    row_pitch = g.row_spacing / scan.binning if g.rays_cross_slices else pitch
    facts["Detector"] = _detector(stack.cells, stack.slices, pitch, row_pitch, is_mm)
    if g.rays_cross_slices:
        facts |= _orbit(g)
    facts["Views"] = _views(np.degrees(g.angles))
    if len(g.angles) != stack.views:
        facts["Views"] += f", of the {stack.views} that are stored"
    facts["Rotation axis"] = f"column {scan.record()['axis']:.2f}, counted from 0"
    wanted = options.slice_range()
    slices = len(range(g.image_shape[0])[wanted]) if g.rays_cross_slices else len(scan)
    rows, columns = g.image_shape[-2:]
    size = f"{columns} x {rows} pixels"
    if is_mm:
        size += f" of {g.pixel_size:.6g} mm"
    if any(g.centre):
        facts["Centre"] = f"{', '.join(f'{each:.6g}' for each in g.centre)} mm"
    megabytes = 4e-6 * slices * rows * columns
    space = f"{megabytes / 1000:.1f} GB" if megabytes > 999 else f"{megabytes:.3g} MB"
    return facts | {"Result": f"{counted(slices, 'slice')} with {size}; {space}"}
