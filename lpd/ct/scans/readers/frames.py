"""What every reader gives."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.geometry import MAX_SINOGRAM_SIDE
from lpd.io.reading.arrays import Lazy, require_numbers


class Field(NamedTuple):
    """Flats or darks. Without a layout of their own, they are laid out as the data."""

    frames: Lazy
    layout: str | None = None
    views_before: Array | None = None  # for each frame, how many views were taken before it


@dataclass
class Frames:
    """A scan as its files state it. `geometry` is in mm, under the names of the flags.

    It may also have `heights`, of the source in each view; or `vectors`, with their `radius`.
    """

    path: Path
    data: Lazy
    layout: str | None = None  # the order of the axes: s for slice, a for angle, d for detector
    kind: str | None = None  # as --input
    angles: Any = None
    angle_unit: str | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    darks: Field | None = None
    flats: Field | None = None
    white_level: float | None = None  # counts in the open beam, for frames without flats
    roll: float | None = None  # of the detector in its plane, in degrees; scanners differ in sign
    shifts: Array | None = None  # (views, 2), as --shifts
    exposures: Array | None = None  # the beam that each view had, where a flat had one
    numbers: Array | None = None  # in the files' names, if some are skipped
    other_angles: dict[str, Array] = field(default_factory=dict)  # in degrees, by what they mean
    axis_is_unknown: bool = False  # then a detector_offset in `geometry` is only a first guess
    direction_is_unknown: bool = False  # the angles' sign is only the scanner's convention
    unsure_signs: tuple[str, ...] = ()  # of the tilt, heights or shifts, which the data then decide
    handedness_source: str = ""  # what tells the object from its mirror image, if anything
    is_mirrored: bool = False  # lpd's x, y and z are then left-handed in the object
    is_corrected: bool = False  # The scanner has repaired its detector's defects.
    water: float | None = None  # its attenuation per mm
    format: str = "array file"  # as it is named to the user
    files: list[Path] = field(default_factory=list)  # all that the data are read from
    side_files: list[Path] = field(default_factory=list)  # settings, angles and other arrays
    notes: list[str] = field(default_factory=list)


def numbers(array: Lazy, most: int = MAX_SINOGRAM_SIDE) -> Any:
    if np.prod(array.shape, dtype=float) > most:
        raise LpdError(f"it claims {array.shape} angles or values, over the limit of {most}")
    require_numbers(array.dtype)
    return np.asarray(array[...], np.float64).ravel()


def beside(arrays: dict[str, Lazy], name: str) -> dict[str, Lazy]:
    """The arrays in the same group or struct as `name`, by their names within it."""
    folder = name[: name.rfind("/") + 1]
    return {k.removeprefix(folder): v for k, v in arrays.items() if k.startswith(folder)}
