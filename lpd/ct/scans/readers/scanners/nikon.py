"""Nikon (X-Tek): NAME.xtekct beside NAME_0001.tif, with angles in NAME.ang or _ctdata.txt."""

import math
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from lpd.common.errors import LpdError
from lpd.ct.scans.readers.scanners.setup import MOST, Setup, file_named
from lpd.io.reading.lengths import millimetres
from lpd.io.reading.settings_file import SettingsFile


def read(path: Path, file: SettingsFile, section: str = "XTekCT") -> Setup:
    unit = file.text(f"{section}/Units") or "mm"
    mm = millimetres(unit)
    if mm is None:
        raise LpdError(f"its Units, {unit[:30]!r}, are not a length")
    source = file.positive(f"{section}/SrcToObject")
    detector = file.positive(f"{section}/SrcToDetector")
    rows = file.count(f"{section}/DetectorPixelsY", MOST)
    pitch = f"{section}/DetectorPixelSizeX"
    row_spacing = file.positive(f"{section}/DetectorPixelSizeY", file.positive(pitch))
    # Older files place the axis on the detector, and newer ones at the object.
    top, bottom = (file.number(f"{section}/CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    centre = file.number(f"{section}/ObjectOffsetX", 0) * detector / source or (top + bottom) / 2
    slant = math.degrees(math.atan2(bottom - top, rows * row_spacing))
    name = file.text(f"{section}/InputName") or file.text(f"{section}/Name") or path.stem
    tables = [f"{stem}{end}" for end in ("_ctdata.txt", ".ang") for stem in (name, path.stem, "")]
    table = file_named(path.parent, *tables)
    views = file.count(f"{section}/Projections", MOST)
    step = file.number(f"{section}/AngularStep", 0 if table else None)
    return Setup(
        path,
        "Nikon",
        source_distance=mm * source,
        source_detector_distance=mm * detector,
        rows=rows,
        columns=file.count(f"{section}/DetectorPixelsX", MOST),
        row_spacing=mm * row_spacing,
        column_spacing=mm * file.positive(pitch),
        views=views,
        # Nikon's stage turns against lpd's angles.
        first_angle=-file.number(f"{section}/InitialAngle", 0),
        step=-(step or (360 / views if table else 0)),
        prefix=name + file.text(f"{section}/InputSeparator"),
        first_number=1,
        subfolder=PureWindowsPath(file.text(f"{section}/InputFolderName")).name,
        angle_table=table,
        white_level=file.number(f"{section}/WhiteLevel", 0),
        axis_shift=mm * (centre + file.number(f"{section}/DetectorOffsetX", 0)),
        row_offset=mm * file.number(f"{section}/DetectorOffsetY", 0),
        roll=file.number(f"{section}/ObjectRoll", 0) or slant,
        tilt=file.number(f"{section}/ObjectTilt", 0),
        handedness_source="Nikon's convention, as CIL reads it",
        notes=_notes(file, section),
    )


def read_helix(path: Path, file: SettingsFile) -> Setup:
    """The unit and sign of its Pitch are not known, so that is shown and not used."""
    pitch = file.text("XTekHelixCT/Pitch")[:20]
    trajectory = f"a helix (its Pitch is {pitch}, in a unit that lpd does not know)"
    try:
        setup = read(path, file, "XTekHelixCT")
    except LpdError as error:
        raise LpdError(f"it is of a helical scan, and {error}") from error
    return replace(setup, trajectory=trajectory if pitch else "a helix")


def _notes(file: SettingsFile, section: str) -> list[str]:
    notes = []
    linear, square = file.number(f"{section}/CoefX1", 1), file.number(f"{section}/CoefX2", 0)
    if linear > 0 and square > 0:
        flag = f"--hardening {square / linear:.3g}"
        notes.append(f"The file's own correction of beam hardening is not used; it is near {flag}.")
    return notes
