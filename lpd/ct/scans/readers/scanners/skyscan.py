"""Bruker SkyScan: NAME.log beside NAME0000.tif or NAME0000.bmp."""

import re
from pathlib import Path

from lpd.common.errors import LpdError
from lpd.ct.scans.notes import Doubt
from lpd.ct.scans.readers.scanners.setup import MOST, Setup
from lpd.io.reading.settings_file import SettingsFile


def read(path: Path, file: SettingsFile) -> Setup:
    if not file.has_section("Acquisition"):
        raise LpdError("it has no [Acquisition], so it is not a SkyScan log, or it is cut off")
    source = file.positive("Acquisition/Object to Source (mm)")
    detector = file.positive("Acquisition/Camera to Source (mm)")
    # The camera's own pixel size leaves out binning, and the optics of some models.
    pitch = file.positive("Acquisition/Image Pixel Size (um)") / 1000 * detector / source
    views = file.count("Acquisition/Number of Files", MOST)
    rows = file.count("Acquisition/Number of Rows", MOST)
    step = file.number("Acquisition/Rotation Step (deg)")
    is_spiral = re.search("spiral|heli", file.text("Acquisition/Scanning Trajectory"), re.I)
    is_clockwise = file.text("Acquisition/Rotation Direction").upper() == "CW"
    turn = 180 if file.text("Acquisition/Use 360 Rotation").upper() == "NO" else 360
    return Setup(
        path,
        "SkyScan",
        source_distance=source,
        source_detector_distance=detector,
        rows=rows,
        columns=file.count("Acquisition/Number of Columns", MOST),
        row_spacing=pitch,
        column_spacing=pitch,
        views=views,
        first_angle=0.0,
        step=-step if is_clockwise else step,
        prefix=file.text("Acquisition/Filename Prefix") or path.stem,
        first_number=0,
        last_is_spare=(views - 1.5) * abs(step) >= turn - abs(step),
        white_level=file.number("Acquisition/Reference Intensity", 0),
        # Lines are counted from the bottom of the frame.
        row_offset=(file.number("Acquisition/Optical Axis (line)", rows / 2) - rows / 2) * pitch,
        roll=file.number("Acquisition/Image Rotation", 0),
        trajectory="a spiral" if is_spiral else "",
        notes=_notes(file),
    )


def _notes(file: SettingsFile) -> list[str]:
    notes: list[str] = []
    parts = file.number("Acquisition/Number of connected scans", 1)
    if parts > 1:
        notes.append(f"This is one of {parts:g} scans along the object. lpd does not join them.")
    places = file.number("Acquisition/Number Of Horizontal Offset Positions", 1)
    if places > 1:
        text = f"The detector took {places:g} positions side by side, which lpd does not join"
        notes.append(Doubt(f"{text}. Check that a frame shows the object's whole width."))
    return notes
