"""The `.mdoc` beside a tilt series: its angles, and how the tilt axis lies in the frames."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter, rotate

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.scans.notes import Doubt, Objection
from lpd.ct.scans.readers.frames import Frames
from lpd.io.reading.arrays import Lazy
from lpd.io.reading.limits import reading
from lpd.io.reading.text import read_typed

_TILT_AXIS = re.compile(r"tilt ?axis ?angle[ \t]*=[ \t]*(\S*)", re.I)
_TILT = re.compile(r"^[ \t\"]{0,99}TiltAngle[ \t]*=[ \t]*(\S*)", re.I | re.M)
_TRIAL_VIEWS, _TRIAL_SIDE = 9, 128
_CLEARLY = 1.2
_ROTATION = re.compile(r"^[ \t\"]{0,99}RotationAngle[ \t]*=[ \t]*(\S*)", re.I | re.M)


class Turned:
    """Frames that are turned by `degrees`, anticlockwise with row 0 on top."""

    reads_whole_frames = True

    def __init__(self, frames: Lazy, degrees: float) -> None:
        self.frames = frames
        self.quarters = round(degrees / 90)
        self.rest = degrees - 90 * self.quarters
        count, *size = frames.shape
        self.shape = (count, *size[::-1]) if self.quarters % 2 else (count, *size)
        self.dtype = np.dtype(np.float32)

    def __getitem__(self, index: tuple[slice, slice, slice]) -> Array:
        numbers = range(self.shape[0])[index[0]]
        frames = (self.frames[n : n + 1, :, :][0].astype(np.float32) for n in numbers)
        return np.stack([self.of(frame)[index[1:]] for frame in frames])

    def of(self, frame: Array) -> Array:
        turned: Array = np.rot90(frame, self.quarters)
        if not self.rest:
            return turned
        # Linearly, since a spline's ringing beside a gold bead would pass for bright spots.
        upright: Array = rotate(turned, self.rest, reshape=False, order=1, mode="nearest")
        return upright


def read_tilts(path: Path) -> Array:
    with reading(path):
        return np.array([_degrees(text) for text in _TILT.findall(read_typed(path))])


def set_upright(frames: Frames, path: Path, given: dict[str, Any]) -> None:
    """Turns the frames so that the tilt axis runs along their columns."""
    with reading(path):
        angle = _tilt_axis(read_typed(path))
    if angle % 180 == 0 or given.get("states_the_axis_angle"):
        return
    text = f"{path.name} puts the tilt axis {angle:g} degrees from the frames' columns"
    if given.get("has_fields"):
        advice = "That is not undone beside flats or darks: pass --layout and --roll."
        frames.notes.append(Objection(f"{text}. {advice}"))
        return
    # Programs differ in the angle's sign, so the data choose.
    usual, other = Turned(frames.data, angle), Turned(frames.data, -angle)
    with reading(frames.path):
        drifts = _drifts(frames.data, [usual, other])
    is_sure = angle % 90 == 0 or max(drifts) > _CLEARLY * min(drifts)
    frames.data = other if is_sure and drifts[1] * _CLEARLY < drifts[0] else usual
    if frames.data.quarters % 2 and frames.geometry:
        spacings = frames.geometry["row_spacing"], frames.geometry["detector_spacing"]
        frames.geometry["detector_spacing"], frames.geometry["row_spacing"] = spacings
    note = f"{text}, so they are turned"
    doubt = f"{note}, but the data do not confirm the angle's sign. --layout and --roll set it."
    frames.notes.append(f"{note}." if is_sure else Doubt(doubt))


def _tilt_axis(text: str) -> float:
    """Tomo5 titles its files with -(axis + 90), and has the axis itself as RotationAngle."""
    stated, rotation = _TILT_AXIS.search(text), _ROTATION.search(text)
    angle = _degrees(stated[1]) if stated else 0.0
    is_tomo5 = stated and rotation and " " not in stated[0].partition("=")[0].strip()
    if is_tomo5 and rotation and abs((angle + _degrees(rotation[1]) + 270) % 360 - 180) <= 0.11:
        return _degrees(rotation[1])
    return angle


def _drifts(frames: Lazy, turns: list[Turned]) -> list[float]:
    """How much the views' profiles along the axis differ. Matter never moves that way."""
    count = frames.shape[0]
    step = max(1, max(frames.shape[1:]) // _TRIAL_SIDE)
    small = []
    for number in np.unique(np.linspace(0, count - 1, _TRIAL_VIEWS, dtype=int)).tolist():
        frame = np.nan_to_num(frames[number : number + 1, :, :][0].astype(np.float32))
        small.append(gaussian_filter(frame, step)[::step, ::step])
    drifts = []
    for turn in turns:
        profiles = np.array([np.diff(turn.of(frame).mean(1)) for frame in small])
        drifts.append(float(profiles.std(0).mean() / (np.abs(profiles).mean() + 1e-30)))
    return drifts


def _degrees(text: str) -> float:
    try:
        angle = float(text.rstrip(',;]"°').replace(",", "."))
    except ValueError:
        angle = np.nan
    if not abs(angle) <= 360:
        raise LpdError(f"{text[:30]!r} is not an angle. Mend it")
    return angle
