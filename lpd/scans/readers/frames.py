"""What every reader gives."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lpd.common.errors import LpdError
from lpd.io.arrays import Lazy, require_numbers
from lpd.physics.geometry import MAX_SINOGRAM_SIDE


class Field(NamedTuple):
    """Flats or darks. Without a layout of their own, they are laid out as the data."""

    frames: Lazy
    layout: str | None = None


@dataclass
class Frames:
    path: Path
    data: Lazy
    layout: str | None = None  # the order of the axes: s for slice, a for angle, d for detector
    kind: str | None = None  # as --input
    angles: Any = None
    angle_unit: str | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    darks: Field | None = None
    flats: Field | None = None
    axis_is_unknown: bool = False
    files: list[Path] = field(default_factory=list)  # all that the data are read from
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
