"""Mayo's DICOM-CT-PD: a file a view, whose private tags place the focal spot and the detector."""

import struct
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.geometry import MAX_SINOGRAM_SIDE
from lpd.ct.scans.notes import Assumption, Doubt
from lpd.ct.scans.readers.frames import Frames
from lpd.io.reading.image_series import DICOM_ENDINGS, image_files
from lpd.io.reading.limits import check_loadable, reading

_ANGLE = 0x70311001
_USUAL_SIDE = 512  # of a clinical image
_PER_CM = 0.1  # Water attenuates less than this per mm, and more per cm, at any CT energy.


class _View(NamedTuple):
    """Lengths are mm and angles radians. The focal centre is the middle of the detector's arc."""

    number: int
    angle: float
    height: float
    radius: float  # of the focal centre, from the axis
    distance: float  # from there to the detector
    central_column: float  # on the line through the axis, counted from 1
    central_row: float
    spot_angle: float  # The focal spot's shifts from the focal centre.
    spot_height: float
    spot_radius: float
    spectrum: float


def find(source: Path) -> list[Path]:
    """The views of a folder or glob, if it is in this format."""
    paths = [source] if source.is_file() else image_files(source, (*DICOM_ENDINGS, ""))
    paths = [path for path in paths if path.suffix.lower() in DICOM_ENDINGS or _is_bare_view(path)]
    if not paths:
        return []
    try:
        return paths if _ANGLE in _opened(paths[0], pixels=False) else []
    except Exception:  # pydicom raises many kinds. Another reader will say what is wrong.
        return []


def _is_bare_view(path: Path) -> bool:
    """Views may have no ending, but nor have LICENSE and DICOMDIR."""
    return not path.suffix and any(map(str.isdigit, path.name))


def read(source: Path, paths: list[Path]) -> Frames:
    if not 1 < len(paths) <= MAX_SINOGRAM_SIDE:
        raise LpdError(
            f"DICOM-CT-PD has a file a view, and {source} is {len(paths)} of them. Give the "
            f"series' folder, with 2 to {MAX_SINOGRAM_SIDE} views."
        )
    found = []
    for path in paths:
        with reading(path):
            found.append((_view(_opened(path, pixels=False)), path))
    found.sort(key=lambda pair: pair[0].number)
    views = _View(*np.array([view for view, _ in found], np.float64).T)
    with reading(source):
        _require_one_series(views)
    with reading(paths[0]):
        header = _opened(paths[0], pixels=False)
        data = _Views([path for _, path in found], header)
        frames = Frames(source, data, "asd", "line-integrals", format="DICOM-CT-PD", files=paths)
        frames.geometry = _geometry(header, views, data.shape[1:], frames.notes)
        frames.handedness_source = "the patient's frame in the files"
        _read_corrections(header, frames)
    missing = int(np.ptp(views.number)) + 1 - len(paths)
    if missing:
        frames.notes.append(Doubt(f"By their numbers, {missing} views of the series are missing."))
    return frames


class _Views:
    """The files hold (columns, rows), and both run against lpd's."""

    reads_whole_frames = True
    dtype = np.dtype(np.float32)

    def __init__(self, paths: list[Path], header: Any) -> None:
        self.paths = paths
        rows, columns = _numbers(header, 0x70291010, "H") + _numbers(header, 0x70291011, "H")
        self.shape = len(paths), int(rows), int(columns)
        check_loadable(self.shape[1:], 4)

    def __getitem__(self, index: tuple[slice, slice, slice]) -> Array:
        return np.stack([self._frame(path)[index[1:]] for path in self.paths[index[0]]])

    def _frame(self, path: Path) -> Array:
        with reading(path):
            file = _opened(path, pixels=True)
            stored = file.pixel_array
            if stored.shape != self.shape[:0:-1]:
                raise LpdError(
                    f"its pixels have shape {stored.shape}, but the detector has {self.shape[2]} "
                    f"columns of {self.shape[1]} rows"
                )
            if "RescaleSlope" not in file or "RescaleIntercept" not in file:
                raise LpdError("it lacks RescaleSlope or RescaleIntercept")
            slope, intercept = np.float32(file.RescaleSlope), np.float32(file.RescaleIntercept)
        frame: Array = stored[::-1, ::-1].T * slope + intercept
        return frame


def _opened(path: Path, pixels: bool) -> Any:
    from lpd.io.reading.dicom_library import pydicom

    # It warns of every untidy header, quoting values that may name a patient.
    warnings.filterwarnings("ignore", module="pydicom")
    return pydicom.dcmread(path, stop_before_pixels=not pixels)


_MEANINGS = {
    0x70291002: "the pitch of the detector's columns",
    0x70291006: "the pitch of its rows",
    0x70291010: "the detector's rows",
    0x70291011: "the detector's columns",
    _ANGLE: "the view's angle",
    0x70311002: "the view's place along the axis",
    0x70311003: "the source's distance from the axis",
    0x70311031: "the source's distance from the detector",
    0x70311033: "the detector's central column and row",
    0x7033100B: "the focal spot's shift in angle",
    0x7033100C: "the focal spot's shift along the axis",
    0x7033100D: "the focal spot's shift in radius",
    0x70331063: "the number of the spectrum",
}


def _numbers(header: Any, tag: int, kind: str = "f", usual: float | None = None) -> list[float]:
    """pydicom gives bytes unless the file states the tag's type."""
    name = f"({tag >> 16:04X},{tag & 0xFFFF:04X}), {_MEANINGS[tag]}"
    value = header[tag].value if tag in header else None
    if value is None or (isinstance(value, bytes) and not value):
        if usual is None:
            raise LpdError(f"it lacks the tag {name}. Without it the rays cannot be placed")
        return [usual]
    layout = f"<{len(kind)}{kind[0]}"
    if isinstance(value, bytes) and len(value) == struct.calcsize(layout):
        value = struct.unpack(layout, value)
    numbers = [] if isinstance(value, bytes | str) else np.ravel(value).astype(float).tolist()
    if len(numbers) != len(kind) or not np.isfinite(numbers).all():
        raise LpdError(f"its tag {name}, is damaged")
    return numbers


def _text(header: Any, tag: int) -> str:
    value = (header[tag].value if tag in header else None) or ""
    return (
        (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip(" \0").upper()
    )


def _view(header: Any) -> _View:
    if header.get("InstanceNumber") in (None, ""):
        raise LpdError("it lacks the tag InstanceNumber, which puts the views in order")
    place = [_numbers(header, tag)[0] for tag in (_ANGLE, 0x70311002, 0x70311003, 0x70311031)]
    is_flying = _text(header, 0x7033100E) not in ("", "FFSNONE")
    spot_tags = 0x7033100B, 0x7033100C, 0x7033100D
    spot = [_numbers(header, tag, usual=None if is_flying else 0)[0] for tag in spot_tags]
    central = _numbers(header, 0x70311033, "ff")
    spectrum = _numbers(header, 0x70331063, "H", 1)
    return _View._make([int(header.InstanceNumber), *place, *central, *spot, *spectrum])


def _require_one_series(views: Any) -> None:
    if np.ptp(views.spectrum):
        raise LpdError("it holds views of several sources or spectra. Give each a folder")
    repeated = views.number[1:][np.diff(views.number) == 0]
    if len(repeated):
        raise LpdError(f"two views have the number {repeated[0]:.0f}. Give each series a folder")


def _geometry(header: Any, views: Any, shape: tuple[int, ...], notes: list[str]) -> dict[str, Any]:
    rows, columns = shape
    surface = _text(header, 0x7029100B) or "CYLINDRICAL"
    if surface not in ("CYLINDRICAL", "FLAT"):
        raise LpdError(f"its detector is {surface[:20]}; lpd knows cylindrical and flat ones")
    pitch, row_pitch = _numbers(header, 0x70291002) + _numbers(header, 0x70291006)
    central = views.central_column
    if str(header.get("Manufacturer", "")).upper().startswith("GE"):
        central = columns - central
        notes.append(Assumption("GE's central column is taken to count from the other end."))

    def outward(angles: Array) -> Array:
        return np.stack([np.sin(angles), -np.cos(angles), 0 * angles], 1)

    up = np.array([0.0, 0, 1])
    aside = ((columns + 1) / 2 - central) * pitch
    source = (views.radius + views.spot_radius)[:, None] * outward(views.angle + views.spot_angle)
    source += np.outer(views.height + views.spot_height, up)
    facing = views.angle + (aside / views.distance if surface == "CYLINDRICAL" else 0)
    across = outward(facing + np.pi / 2)
    middle = views.radius[:, None] * outward(views.angle) - views.distance[:, None] * outward(
        facing
    )
    middle += np.outer(views.height - ((rows + 1) / 2 - views.central_row) * row_pitch, up)
    geometry: dict[str, Any] = {"beam": "vectors"}
    if surface == "CYLINDRICAL":
        geometry |= {"detector": "curved", "radius": float(views.distance.mean())}
    else:
        middle -= aside[:, None] * across
    if columns >= _USUAL_SIDE:
        geometry["image_shape"] = [_USUAL_SIDE, _USUAL_SIDE]
    steps = pitch * across, np.broadcast_to(row_pitch * up, across.shape)
    # These are the patient's LPS. Half a turn about x puts the front at the top of a slice.
    return geometry | {"vectors": np.hstack([source, middle, *steps]) * np.tile([1, -1, -1], 4)}


def _read_corrections(header: Any, frames: Frames) -> None:
    if _text(header, 0x70391009) == "NO":
        raise LpdError("it says that no logarithm was taken, and lpd reads only line integrals")
    frames.is_corrected = _text(header, 0x70391007) != "NO"
    for tag in (0x70411001, 0x00180061):
        try:
            water = float(_text(header, tag))
        except ValueError:
            continue
        if 0 < water < 1:
            frames.water = water / 10 if water > _PER_CM else water
            text = f"The files say that water attenuates {frames.water:g} per mm"
            frames.notes.append(f"{text}; --water auto gives Hounsfield units by that.")
            return
