"""Nikon (X-Tek): NAME.xtekct beside NAME_0001.tif, with angles in NAME.ang or _ctdata.txt."""

import math
from pathlib import Path, PureWindowsPath

from lpd.common.errors import LpdError
from lpd.io.lengths import millimetres
from lpd.io.settings_file import Settings
from lpd.scans.readers.scanners.setup import MOST, Setup, file_named, tilt_notes


def read(path: Path, file: Settings) -> Setup:
    if (mm := millimetres(unit := file.text("XTekCT/Units") or "mm")) is None:
        raise LpdError(f"its Units, {unit[:30]!r}, are not a length")
    source = file.positive("XTekCT/SrcToObject")
    detector = file.positive("XTekCT/SrcToDetector")
    rows, pitch = file.count("XTekCT/DetectorPixelsY", MOST), "XTekCT/DetectorPixelSizeX"
    row_spacing = file.positive("XTekCT/DetectorPixelSizeY", file.positive(pitch))
    # Older files place the axis on the detector, and newer ones at the object.
    top, bottom = (file.number(f"XTekCT/CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    centre = file.number("XTekCT/ObjectOffsetX", 0) * detector / source or (top + bottom) / 2
    slant = math.degrees(math.atan2(bottom - top, rows * row_spacing))
    name = file.text("XTekCT/InputName") or file.text("XTekCT/Name") or path.stem
    tables = [f"{stem}{end}" for end in ("_ctdata.txt", ".ang") for stem in (name, path.stem, "")]
    table = file_named(path.parent, *tables)
    views = file.count("XTekCT/Projections", MOST)
    step = file.number("XTekCT/AngularStep", 0 if table else None)
    return Setup(
        path,
        "Nikon",
        source_distance=mm * source,
        source_detector_distance=mm * detector,
        rows=rows,
        columns=file.count("XTekCT/DetectorPixelsX", MOST),
        row_spacing=mm * row_spacing,
        column_spacing=mm * file.positive(pitch),
        views=views,
        # Nikon's stage turns against lpd's angles.
        first_angle=-file.number("XTekCT/InitialAngle", 0),
        step=-(step or (360 / views if table else 0)),
        prefix=name + file.text("XTekCT/InputSeparator"),
        first_number=1,
        subfolder=PureWindowsPath(file.text("XTekCT/InputFolderName")).name,
        angle_table=table,
        white_level=file.number("XTekCT/WhiteLevel", 0),
        axis_shift=mm * (centre + file.number("XTekCT/DetectorOffsetX", 0)),
        row_offset=mm * file.number("XTekCT/DetectorOffsetY", 0),
        roll=file.number("XTekCT/ObjectRoll", 0) or slant,
        notes=_notes(file),
    )


def _notes(file: Settings) -> list[str]:
    notes = tilt_notes(file.number("XTekCT/ObjectTilt", 0))
    linear, square = file.number("XTekCT/CoefX1", 1), file.number("XTekCT/CoefX2", 0)
    if linear > 0 and square > 0:
        flag = f"--hardening {square / linear:.3g}"
        notes.append(f"The file's own correction of beam hardening is not used; it is near {flag}.")
    return notes
