"""What a laboratory scanner's file states, in the same terms for every maker."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.geometry import MAX_SINOGRAM_SIDE
from lpd.ct.geometry_files.angles_file import read_angles
from lpd.ct.scans.notes import Doubt
from lpd.io.reading.limits import reading

MOST = MAX_SINOGRAM_SIDE  # views, rows or columns


@dataclass
class Setup:
    """Lengths are mm, and angles degrees in lpd's sense of rotation."""

    path: Path
    format: str
    source_distance: float  # to the rotation axis
    source_detector_distance: float
    rows: int
    columns: int
    row_spacing: float
    column_spacing: float
    views: int
    first_angle: float
    step: float
    prefix: str  # of the frames' names, before their numbers
    first_number: int
    subfolder: str = ""  # which holds the frames
    angle_table: Path | None = None  # the stage's own readings
    last_is_spare: bool = False  # whether `views` may count a repeat that was not saved
    white_level: float = 0.0  # 0 if the file has none
    axis_shift: float = 0.0  # the rotation axis's distance from the middle column
    row_offset: float = 0.0  # as --row-offset
    roll: float = 0.0
    tilt: float = 0.0  # as --tilt
    trajectory: str = ""  # of the source around the object, if it is not a circle
    handedness_source: str = ""
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.source_detector_distance < self.source_distance:
            raise LpdError(
                f"it puts the detector {self.source_detector_distance:g} mm from the source, "
                f"before the object at {self.source_distance:g} mm"
            )
        side = max(self.rows * self.row_spacing, self.columns * self.column_spacing)
        if not side / 10 < self.source_detector_distance < 1e6 * self.source_distance:
            raise LpdError(
                f"no scanner has a detector {side:g} mm across at {self.source_detector_distance:g}"
                f" mm from the source, and the object at {self.source_distance:g} mm"
            )
        if not 0 < abs(self.step) <= 360:
            raise LpdError(f"it says that the stage turns by {self.step:g} degrees a view")
        if abs(self.row_offset) > self.rows * self.row_spacing * 10:
            raise LpdError(f"it puts the detector {self.row_offset:g} mm off the central ray")

    def obstacle(self, has_frames: bool) -> str:
        """Why it cannot be reconstructed; empty if it can."""
        if self.trajectory:
            return (
                f"it follows {self.trajectory}. Give a helix's rise in mm a turn with --feed, or "
                "any orbit's vectors with --geometry"
            )
        text = f"its {self.views} frames ({self.prefix}0001.tif or the like) are not beside it"
        return "" if has_frames else f"{text}. Copy the scanner's whole folder"

    def geometry(self) -> dict[str, Any]:
        geometry = {
            "beam": "cone" if self.rows > 1 else "fan",
            "source_distance": self.source_distance,
            "detector_distance": self.source_detector_distance - self.source_distance,
            "detector_spacing": self.column_spacing,
            "row_spacing": self.row_spacing,
            "row_offset": self.row_offset,
        }
        if self.tilt and self.rows > 1:
            geometry["tilt"] = self.tilt
        is_on_the_detector = 0 < abs(self.axis_shift) < self.columns * self.column_spacing / 2
        return geometry | ({"detector_offset": -self.axis_shift} if is_on_the_detector else {})

    def angles(self, count: int) -> Array:
        if self.angle_table is None:
            return self.first_angle + self.step * np.arange(count)
        table = read_angles(self.angle_table)[0]
        arc = abs(self.step) * (count - 1)
        if len(table) not in (count, count + 1) or np.ptp(table) < arc / 4:
            with reading(self.angle_table):
                raise LpdError(
                    f"it lists {len(table)} angles from {table[0]:g} to {table[-1]:g}, but there "
                    f"are {count} views over {arc:g} degrees. Pass --angles, or remove it to use "
                    "even steps"
                )
        # Tables count in either sense, and from the first angle or from zero.
        table = table[:count]
        if count > 1 and np.median(np.diff(np.unwrap(table, period=360))) * self.step < 0:
            table = -table
        is_absolute = abs((table[0] - self.first_angle + 180) % 360 - 180) <= abs(self.step) / 2
        return table if is_absolute else table + self.first_angle


def tilt_notes(degrees: float) -> list[str]:
    text = f"The file tilts the rotation axis by {degrees:g} degrees along the beam"
    advice = f"Its sign is not known, so it is not used. Try --tilt {degrees:g} and {-degrees:g}"
    doubt = Doubt(f"{text}. {advice}", f"--tilt {degrees:g}")
    return [doubt] if abs(degrees) > 0.1 else []


def file_named(folder: Path, *names: str) -> Path | None:
    """The first that is there, in any letter case: scanners run Windows."""
    present = {path.name.lower(): path for path in sorted(folder.iterdir())}
    return next((present[name.lower()] for name in names if name.lower() in present), None)
