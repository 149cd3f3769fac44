"""Data Exchange HDF5, as TomoPy and the Advanced Photon Source write it."""

import math
import re
from pathlib import Path

import numpy as np

from lpd.ct.scans.readers import named
from lpd.ct.scans.readers.frames import Field, Frames, beside
from lpd.io.reading.arrays import Lazy
from lpd.io.reading.hdf5 import attribute


def read(path: Path, arrays: dict[str, Lazy], name: str) -> Frames | None:
    if not re.fullmatch(r"exchange(_?\d+)?/data", name):
        return None
    frames = named.read(path, arrays, name)
    near = beside(arrays, name)
    frames.format = "Data Exchange"
    frames.layout = _layout(frames.data) or ("asd" if len(frames.data.shape) == 3 else "ad")
    frames.geometry.setdefault(
        "beam", "fan" if "source_distance" in frames.geometry else "parallel"
    )
    frames.axis_is_unknown = "detector_offset" not in frames.geometry
    frames.darks, frames.flats = (_field(near.get(key)) for key in ("data_dark", "data_white"))
    # The format says degrees, but files in radians exist; so a short range has to be asked about.
    if frames.angle_unit is None and frames.angles is not None and np.ptp(frames.angles) > 7:
        frames.angle_unit = "degrees"
    return frames


def _layout(array: Lazy) -> str | None:
    axes = attribute(array, "axes")
    names = re.split(r"[:,]\s*", axes or "")
    if not axes or len(names) != len(array.shape):
        return None
    letters = {"theta": "a", "y": "s", "x": "d"}
    return "".join(letters.get(name.partition("_")[0], "?") for name in names)


def _field(array: Lazy | None) -> Field | None:
    """Writers that have no flats or darks store none, or one frame of zeros."""
    if array is None or 0 in array.shape:
        return None
    is_one_frame = (len(array.shape) < 3 or 1 in array.shape) and math.prod(array.shape) <= 2**27
    if is_one_frame and not np.any(array[...]):
        return None
    return Field(array, _layout(array))
