"""A laboratory scanner's folder: its own file of settings, and a numbered image a view.

To add a maker, write a `read` that gives a `Setup`, and list it in `_MAKERS`.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.errors import LpdError, finite_number
from lpd.common.quoting import shell_word
from lpd.ct.scans.notes import Assumption
from lpd.ct.scans.readers.frames import Frames
from lpd.ct.scans.readers.scanners import nikon, series, skyscan, waygate
from lpd.ct.scans.readers.scanners.setup import Setup
from lpd.io.reading.image_series import ImageSeries
from lpd.io.reading.limits import reading
from lpd.io.reading.raw_frames import RawFormat
from lpd.io.reading.settings_file import SettingsFile

_MAKERS = {
    ".xtekct": nikon.read,
    ".xtekhelixct": nikon.read_helix,
    ".pca": waygate.read,
    ".log": skyscan.read,
}
_AIR_PATCHES = 12  # along each side of a frame


def find(source: Path, has_orbit: bool = False) -> Setup | None:
    """The set-up in a scanner's file, or in a folder's. A helix needs the user's orbit."""
    setup = _find(source)
    return replace(setup, trajectory="") if setup and has_orbit else setup


def _find(source: Path) -> Setup | None:
    if source.is_file():
        return _read(source) if source.suffix.lower() in _MAKERS else None
    paths = sorted(source.iterdir()) if source.is_dir() else []
    setups, errors = [], []
    for path in sorted(filter(_is_a_scanners, paths), key=_precedence):
        try:
            setups.append(_read(path))
        except LpdError as error:
            if path.suffix.lower() == ".xtekhelixct":
                raise
            errors.append(error)
    scans: dict[Path, Setup] = {}
    for setup in setups:
        frames = series.find(setup)
        if frames:
            scans.setdefault(frames[min(frames)], setup)
    if errors and not scans:
        glob = shell_word(str(source / "*"))
        raise LpdError(f"{errors[0]} To read the frames without it, give {glob} as INPUT.")
    if len(scans) > 1:
        names = ", ".join(setup.path.name for setup in scans.values())
        raise LpdError(f"{source} holds several scans: {names}. Give one of these files as INPUT.")
    return next(iter([*scans.values(), *setups]), None)


def _precedence(path: Path) -> tuple[bool, int]:
    """A helix's frames would pass for a circle's. A reconstruction's copy has a longer name."""
    return path.suffix.lower() != ".xtekhelixct", len(path.name)


def _is_a_scanners(path: Path) -> bool:
    if path.suffix.lower() not in _MAKERS or path.name.startswith(".") or not path.is_file():
        return False
    if path.suffix.lower() != ".log":
        return True
    try:
        file = SettingsFile(path)
    except LpdError:
        return False
    keys = ("System/Camera Pixel Size (um)", "Acquisition/Object to Source (mm)")
    return "skyscan" in file.text("System/Scanner").lower() or any(key in file for key in keys)


def _read(path: Path) -> Setup:
    with reading(path):
        return _MAKERS[path.suffix.lower()](path, SettingsFile(path))


def read(setup: Setup, given: dict[str, Any], has_flats: bool) -> Frames:
    """`given` is what the user states, which overrides the file."""
    with reading(setup.path):
        paths = _views(setup, len(given["vectors"]) if "vectors" in given else given.get("angles"))
        size = setup.rows, setup.columns
        data = ImageSeries(paths, given.get("raw") or RawFormat(size))
        _require_size(setup, data.shape, len(paths), "detector_spacing" in given)
    frames = Frames(setup.path, data, "asd", "counts", geometry=setup.geometry())
    frames.format, frames.handedness_source = setup.format, setup.handedness_source
    frames.notes = list(setup.notes)
    frames.files = paths
    frames.side_files = [path for path in (setup.path, setup.angle_table) if path]
    frames.axis_is_unknown = True
    frames.roll = setup.roll or None
    frames.unsure_signs = ("tilt",) if setup.tilt and "tilt" not in given else ()
    if data.shape[1:] != size:  # The file's offsets are not those of these frames.
        frames.geometry.pop("detector_offset", None)
        frames.geometry.pop("row_offset")
    if "source_distance" in given:  # The file's other distance is from the source, and stays.
        source = finite_number("source_distance", given["source_distance"])
        frames.geometry["detector_distance"] = setup.source_detector_distance - source
    if not {"angles", "vectors"} & given.keys():
        frames.angles = setup.angles(len(paths))
        frames.angle_unit = "degrees"
        frames.direction_is_unknown = True
    if not has_flats and "photons" not in given:
        frames.white_level = _white_level(setup, data, frames.notes)
    return frames


def _views(setup: Setup, angles: Any) -> list[Path]:
    found = series.find(setup)
    obstacle = setup.obstacle(bool(found))
    if obstacle:
        raise LpdError(obstacle)
    paths = [found[number] for number in sorted(found)]
    numbered = max(found, default=0) - min(found, default=0) + 1  # from the first to the last
    count = setup.views
    if angles is None:
        if setup.last_is_spare and len(paths) == count - 1:
            count -= 1
    elif isinstance(angles, slice):
        # FIRST:LAST may or may not take in a last frame that repeats the first.
        steps = np.degrees(abs(angles.stop - angles.start)) / abs(setup.step)
        is_spare = abs(steps - (len(paths) - 2)) < 0.5 and len(paths) >= setup.views
        count = numbered - 1 if is_spare else numbered
        if len(paths) == numbered:
            return paths[:count]
    else:
        listed = len(angles) if np.ndim(angles) else angles
        is_spare = len(paths) == listed + 1 == numbered >= setup.views
        return paths[:-1] if is_spare else paths
    series.require_whole(found, setup, count)
    return paths[:count]


def _require_size(setup: Setup, shape: tuple[int, ...], files: int, has_pitch: bool) -> None:
    if shape[0] != files:
        raise LpdError(f"its {files} image files hold {shape[0]} frames, not one each")
    if shape[1:] != (setup.rows, setup.columns) and not has_pitch:
        raise LpdError(
            f"it states frames of {setup.columns}x{setup.rows} pixels, but they have "
            f"{shape[2]}x{shape[1]}. If they were binned or cropped, give their pitch with "
            f"--detector-spacing (the file's is {setup.column_spacing:g})"
        )


def _white_level(setup: Setup, data: ImageSeries, notes: list[str]) -> float:
    """The stated one, unless there is none or the frames were saved with fewer bits."""
    views = data[:: max(1, data.shape[0] // 3), :, :]
    if setup.white_level > 0 and not views.max() <= 255 < setup.white_level / 8:
        return setup.white_level
    bands = np.array_split(views, min(_AIR_PATCHES, views.shape[1]), 1)
    patches = [p for band in bands for p in np.array_split(band, min(_AIR_PATCHES, len(band.T)), 2)]
    level = float(np.median(np.max([np.median(patch, (1, 2)) for patch in patches], 0)))
    text = f"{setup.path.name} gives no white level for these frames, so their brightest part"
    notes.append(Assumption(f"{text}, {level:.0f}, is taken for air; --photons sets it."))
    return level
