"""NeXus and NXtomo: views, flats and darks in one array, told apart by `image_key`."""

from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.common.words import counted
from lpd.ct.scans.notes import Doubt, Objection
from lpd.ct.scans.readers.frames import Field, Frames, numbers
from lpd.io.reading.arrays import Lazy
from lpd.io.reading.hdf5 import BrokenLink, attribute, files_behind, reads_whole_frames
from lpd.io.reading.lengths import millimetres

_VIEW, _FLAT, _DARK = 0, 1, 2
_ROWS, _COLUMNS = -2, -1
# What half a turn of the detector about x, y and z reverses, in NeXus's frame and in the ESRF's.
_HALF_TURNS = {
    "mcstas": ({_ROWS}, {_COLUMNS}, {_ROWS, _COLUMNS}),
    "esrf": ({_ROWS, _COLUMNS}, {_ROWS}, {_COLUMNS}),
}


class _Chosen:
    """Some frames of a dataset, with the `flipped` axes reversed."""

    def __init__(self, dataset: Lazy, chosen: Array, flipped: tuple[int, ...]) -> None:
        self.dataset, self.chosen, self.flipped = dataset, chosen, flipped
        self.shape = (len(chosen), *dataset.shape[1:])
        self.dtype = dataset.dtype
        self.reads_whole_frames = reads_whole_frames(dataset)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        chosen = self.chosen[index[0]]
        runs = np.split(chosen, np.flatnonzero(np.diff(chosen) != 1) + 1)
        within = [*index, slice(None), slice(None)][1 : len(self.shape)]
        for axis in self.flipped:
            stored = range(self.shape[axis])[::-1][within[axis]][::-1]
            within[axis] = slice(stored.start, stored.stop, stored.step)
        parts = [self.dataset[(slice(run[0], run[-1] + 1), *within)] for run in runs]
        return np.flip(np.concatenate(parts) if len(parts) > 1 else parts[0], self.flipped)


def find(arrays: dict[str, Lazy]) -> str | None:
    """The name of the frames that have an image key."""
    keyed = [key.removesuffix("image_key") + "data" for key in arrays if key.endswith("image_key")]
    names = [name for name in keyed if name in arrays]
    sound = [n for n in names if not isinstance(arrays[n], BrokenLink) and len(arrays[n].shape) > 1]
    scans = list({getattr(arrays[name], "id", 0): name for name in sound}.values())
    if len(scans) > 1:
        raise LpdError(f"it holds the scans {', '.join(scans[:20])}. Name one with --key")
    if names and not sound:
        raise LpdError(". ".join(getattr(arrays[name], "problem", "") for name in names[:3]))
    return next(iter(sound), None)


def field(arrays: dict[str, Lazy], name: str, kind: str) -> Field | None:
    """Its `flats` or `darks`, for another scan."""
    of_entry = _entry(arrays, name)
    chosen = np.flatnonzero(_image_key(of_entry, name) == (_FLAT if kind == "flats" else _DARK))
    frames = _Chosen(arrays[name], chosen, _flipped_axes(of_entry, name))
    return Field(frames, _layout(frames)) if len(chosen) else None


def _layout(frames: Lazy) -> str:
    return "asd" if len(frames.shape) == 3 else "ad"


def read(path: Path, arrays: dict[str, Lazy], name: str, diverges: bool) -> Frames | None:
    """A beam that `diverges`, a fan or a cone, takes the pixel size at the detector."""
    data = arrays[name]
    of_entry = _entry(arrays, name)
    if not any(key.endswith(("image_key", "sample/rotation_angle")) for key in of_entry):
        return None
    key = _image_key(of_entry, name)
    views, flats, darks = (np.flatnonzero(key == kind) for kind in (_VIEW, _FLAT, _DARK))
    if not len(views):
        raise LpdError("its image_key marks no frame as a view (0)")
    flipped = _flipped_axes(of_entry, name)
    frames = Frames(path, _Chosen(data, views, flipped), _layout(data))
    frames.flats, frames.darks = (
        Field(_Chosen(data, k, flipped), views_before=np.searchsorted(views, k)) if len(k) else None
        for k in (flats, darks)
    )
    frames.axis_is_unknown = True
    frames.files = files_behind(data)
    frames.format, frames.handedness_source = "NXtomo", "NeXus's frame, and the file's flips"
    if flipped:
        sides = " and ".join({_ROWS: "rows", _COLUMNS: "columns"}[axis] for axis in flipped)
        frames.notes.append(f"The file says that its {sides} are flipped. That is undone.")
    unused = len(key) - len(views) - len(flats) - len(darks)
    if unused:
        frames.notes.append(f"Left out {counted(unused, 'frame')} that image_key marks as invalid.")
    _read_angles(frames, of_entry, views, len(key))
    _read_pixel_size(frames, of_entry, diverges)
    _read_translations(frames, of_entry, views, len(key), diverges)
    _read_exposures(frames, of_entry, views, flats, len(key))
    return frames


def _entry(arrays: dict[str, Lazy], name: str) -> dict[str, Lazy]:
    entry = name.partition("/")[0] + "/" if "/" in name else ""
    return {key: array for key, array in arrays.items() if key.startswith(entry)}


def _image_key(arrays: dict[str, Lazy], name: str) -> Array:
    count = arrays[name].shape[0]
    keys = [key for key in arrays if key.endswith("image_key")]
    if not keys:
        return np.zeros(count)
    near = max(keys, key=lambda k: _is_beside(k, name, arrays))
    # The second key marks frames that were taken for alignment alone.
    key: Array = numbers(arrays.get(f"{near}_control", arrays[near]), 2**20)
    if len(key) != count:
        raise LpdError(f"its image_key has {len(key)} entries, but {name} has {count} frames")
    return key


def _flipped_axes(arrays: dict[str, Any], data: str) -> tuple[int, ...]:
    flags: set[int] = set()
    turns: set[int] = set()
    for name, array in arrays.items():
        if isinstance(array, BrokenLink) or array.shape not in ((), (1,)):
            continue
        if name.endswith(("x_flipped", "y_flipped")) and _is_true(np.ravel(array[...])[0]):
            flags.add(_COLUMNS if name.endswith("x_flipped") else _ROWS)
        elif "detector/transformations/" in name and array.dtype.kind in "iuf":
            turns ^= _reversed_by(name, array)
    # A file may say the same in both ways.
    return tuple(axis for axis in sorted(turns or flags) if -axis < len(arrays[data].shape))


def _is_true(value: Any) -> bool:
    return value.lower() in (b"true", b"1") if isinstance(value, bytes) else bool(value)


def _reversed_by(name: str, turn: Any) -> set[int]:
    """A slighter turn is a roll or a slant, which the data show better."""
    unit = attribute(turn, "units") or ""
    if not unit.startswith(("deg", "rad")):
        return set()
    degrees = float(numbers(turn)[0]) * (1 if unit.startswith("deg") else 180 / np.pi)
    quarters = round(degrees / 90) % 4
    if quarters == 0:
        return set()
    if quarters != 2 or np.shape(turn.attrs.get("vector")) != (3,):
        raise LpdError(
            f"{name} turns the detector by {degrees:g} degrees, and lpd undoes only flips about a "
            "stated vector. Save the frames upright"
        )
    # The nxtomo library states its version, and named no frame while it used the ESRF's.
    entry = turn.file[name.partition("/")[0]]
    usual = "esrf" if "version" in entry.attrs else "mcstas"
    frame = attribute(entry, "NeXus_Coordinate_System") or usual
    about = int(np.abs(turn.attrs["vector"]).argmax())
    return _HALF_TURNS["esrf" if frame == "esrf" else "mcstas"][about]


def _is_beside(key: str, name: str, arrays: dict[str, Lazy]) -> bool:
    sibling = arrays.get(key.removesuffix("image_key") + "data")
    return getattr(sibling, "id", 0) == getattr(arrays[name], "id", 1)


def _read_angles(frames: Frames, arrays: dict[str, Lazy], views: Array, count: int) -> None:
    for word in ("rotation_angle", "theta", "angle", "rotation"):
        for name, array in arrays.items():
            if (
                word not in name.lower()
                or isinstance(array, BrokenLink)
                or array.dtype.kind not in "iuf"
            ):
                continue
            if array.shape not in ((count,), (len(views),)):
                continue
            angles = numbers(array, 2**20)
            if np.ptp(angles):
                frames.angles = angles[views] if len(angles) == count else angles
                is_long = np.ptp(frames.angles) > 7
                frames.angle_unit = attribute(array, "units") or ("degrees" if is_long else None)
                return


def _read_exposures(
    frames: Frames, arrays: dict[str, Lazy], views: Array, flats: Array, count: int
) -> None:
    """Each view's time and beam, over the flats'."""

    def shares(*endings: str) -> Array:
        for name, array in arrays.items():
            is_sound = not isinstance(array, BrokenLink) and array.dtype.kind in "iuf"
            if name.endswith(endings) and is_sound and array.shape == (count,):
                values = numbers(array, 2**20)
                own, usual = values[views], values[flats if len(flats) else views]
                if np.isfinite([*own, *usual]).all() and min(own.min(), usual.min()) > 0:
                    relative: Array = own / usual.mean()
                    return relative
        return np.ones(len(views))

    times, beam = shares("count_time", "exposure_time"), shares("control/data", "monitor/data")
    # A monitor that counts over the exposure has its time in it. A ring's current does not.
    has_time = np.abs(np.log(beam / times)).mean() < np.abs(np.log(beam)).mean()
    exposures = beam if has_time else beam * times
    if np.abs(exposures - 1).max() > 1e-4:
        frames.exposures = exposures
        frames.notes.append(
            f"By the file's exposure times and monitor, the views had {exposures.min():.3g} to "
            f"{exposures.max():.3g} times the flats' beam. That is undone."
        )


def _read_translations(
    frames: Frames, arrays: dict[str, Lazy], views: Array, count: int, diverges: bool
) -> None:
    """A stage that rises makes a helix, or a stack of scans. Writers call up either y or z."""
    moves = {}
    for name, array in arrays.items():
        is_stage = name.endswith(tuple(f"sample/{axis}_translation" for axis in "xyz"))
        if not is_stage or isinstance(array, BrokenLink) or array.dtype.kind not in "iuf":
            continue
        if array.shape not in ((count,), (len(views),)):
            continue
        places = numbers(array, 2**20)
        places = places[views] if len(places) == count else places
        mm = millimetres(attribute(array, "units") or attribute(array, "unit") or "")
        pixel = frames.geometry.get("row_spacing", frames.geometry.get("detector_spacing"))
        if not np.ptp(places) > 0:
            continue
        if not (mm and pixel):
            text = f"{name} says that the stage moves, but its unit or the pixel size is missing"
            frames.notes.append(Doubt(f"{text}. Give --feed for a helix, or --shifts."))
        elif np.ptp(places) * mm > pixel / 2:
            moves[name] = places * mm
    upright = [name for name in moves if not name.endswith("x_translation")]
    rising = max(upright, key=lambda name: np.ptp(moves[name]), default=None)
    if rising:
        frames.geometry["heights"], frames.unsure_signs = moves.pop(rising), ("heights",)
        travel = np.ptp(frames.geometry["heights"])
        frames.notes.append(f"By {rising}, the stage moves {travel:.4g} mm along the axis.")
    for name, places in moves.items():
        text = f"By {name}, the stage moves {np.ptp(places):.4g} mm across the axis"
        if name.endswith("x_translation") and not diverges:
            cells = (places.mean() - places) / frames.geometry["detector_spacing"]
            frames.shifts = np.stack([0 * cells, cells], 1)
            frames.unsure_signs += ("shifts",)
            frames.notes.append(f"{text}.")
        else:
            frames.notes.append(Objection(f"{text}. Give each view's vectors with --geometry."))


def _read_pixel_size(frames: Frames, arrays: dict[str, Lazy], at_detector: bool) -> None:
    """Behind a lens, the detector's pixel may be ten times that at the sample."""
    for axis, key in [("x", "detector_spacing"), ("y", "row_spacing")]:
        places = (
            [f"sample/{axis}_pixel_size", f"/{axis}_magnified_pixel_size"]
            if not at_detector
            else []
        )
        places += [f"detector/{axis}_pixel_size", f"/{axis}_pixel_size"]
        for name in (name for place in places for name in arrays if name.endswith(place)):
            array = arrays[name]
            if isinstance(array, BrokenLink) or 0 in array.shape:
                continue
            # It may be given for every pixel, or every frame.
            size = array[(0,) * len(array.shape)] if array.dtype.kind in "iuf" else 0
            if not 0 < size < np.inf:
                continue
            unit = attribute(array, "units") or attribute(array, "unit") or ""
            mm = millimetres(unit)
            if mm:
                frames.geometry[key] = float(size) * mm
                break
            if axis == "x":
                text = f"{name} is not used, as its unit, {unit!r}, is no length"
                frames.notes.append(Doubt(f"{text}. --detector-spacing gives the pixel size."))
