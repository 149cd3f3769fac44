"""Finds the sinogram in a file, and whatever the file says about it."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lpd.errors import LpdError
from lpd.io.arrays import Lazy, require_numbers
from lpd.io.containers import open_arrays
from lpd.io.limits import reading
from lpd.physics.geometry import MAX_SINOGRAM_SIDE

_SINOGRAM_NAMES = ("sinogram", "sino", "sinograms", "projections", "data")
_ANGLE_NAMES = ("angles", "theta")
_LENGTH_NAMES = (
    "pixel_size",
    "detector_spacing",
    "detector_offset",
    "source_distance",
    "detector_distance",
)


@dataclass
class SinogramFile:
    path: Path
    data: Lazy
    layout: str | None = None  # the order of the axes: s for slice, a for angle, d for detector
    kind: str | None = None  # as --input
    angles: Any = None
    angle_unit: str | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    darks: Lazy = None
    flats: Lazy = None
    axis_is_unknown: bool = False


def open_sinogram(path: Path, key: str | None, files: ExitStack) -> SinogramFile:
    if not path.is_file():
        raise LpdError(f"{path} is not a file.")
    with reading(path):
        arrays = open_arrays(path, files)
        name = _pick(arrays, key)
        file = SinogramFile(path, arrays[name])
        require_numbers(file.data.dtype)
        if len(file.data.shape) not in (2, 3):
            raise LpdError(
                f"it has shape {file.data.shape}; a sinogram has two axes, a stack three"
            )
        folder = name[: name.rfind("/") + 1]
        beside = {k.removeprefix(folder): v for k, v in arrays.items() if k.startswith(folder)}
        _read_named_geometry(file, beside)
        if "parameters/distanceSourceOrigin" in beside:
            _read_helsinki(file, beside)
        elif name == "exchange/data":
            _read_data_exchange(file, beside)
    return file


def _pick(arrays: dict[str, Lazy], key: str | None) -> str:
    tables = [name for name, array in arrays.items() if sum(n > 1 for n in array.shape) >= 2]
    if key is not None:
        if key.strip("/") not in arrays:
            raise LpdError(f"--key {key} is not in it. It holds {', '.join(tables[:20])}")
        return key.strip("/")
    named = [name for name in tables if name.rpartition("/")[2].lower() in _SINOGRAM_NAMES]
    for candidates in ([n for n in named if n == "exchange/data"], named, tables, list(arrays)):
        if len(candidates) == 1:
            return candidates[0]
    if not tables:
        raise LpdError("it holds no array with two or three axes")
    raise LpdError(f"it holds {', '.join(tables[:20])}. Name the sinogram with --key")


def _numbers(array: Lazy) -> Any:
    if np.prod(array.shape, dtype=float) > MAX_SINOGRAM_SIDE:
        raise LpdError(
            f"it claims {array.shape} angles or values, over the limit of {MAX_SINOGRAM_SIDE}"
        )
    require_numbers(array.dtype)
    return np.asarray(array[...], np.float64).ravel()


def _attribute(array: Lazy, name: str) -> str | None:
    value = getattr(array, "attrs", {}).get(name)
    if value is None:
        return None
    value = np.ravel(value)[0]
    return (value.decode() if isinstance(value, bytes) else str(value)).strip().lower()


def _read_named_geometry(file: SinogramFile, arrays: dict[str, Lazy]) -> None:
    arrays = {name.lower(): array for name, array in arrays.items()}
    if name := next((name for name in _ANGLE_NAMES if name in arrays), None):
        file.angles, file.angle_unit = _numbers(arrays[name]), _attribute(arrays[name], "units")
    file.geometry = {
        name: _numbers(arrays[name]).item() for name in _LENGTH_NAMES if name in arrays
    }


def _read_helsinki(file: SinogramFile, arrays: dict[str, Lazy]) -> None:
    def number(name: str) -> float:
        return float(_numbers(arrays[f"parameters/{name}"]).item())

    source = number("distanceSourceOrigin")
    file.kind, file.layout = "line-integrals", "ad" if len(file.data.shape) == 2 else None
    file.angles, file.angle_unit = _numbers(arrays["parameters/angles"]), "degrees"
    file.geometry = {
        "beam": "fan",
        "source_distance": source,
        "detector_distance": number("distanceSourceDetector") - source,
        "detector_spacing": number(
            "pixelSizePost" if "parameters/pixelSizePost" in arrays else "pixelSize"
        ),
        "detector_offset": 0.0,
    }


def _read_data_exchange(file: SinogramFile, arrays: dict[str, Lazy]) -> None:
    letters = {"theta": "a", "y": "s", "x": "d"}
    axes = _attribute(file.data, "axes") or ("theta:y:x" if file.data.ndim == 3 else "theta:x")
    file.layout = "".join(letters.get(axis, "?") for axis in axes.split(":"))
    file.geometry.setdefault("beam", "fan" if "source_distance" in file.geometry else "parallel")
    file.axis_is_unknown = "detector_offset" not in file.geometry
    file.darks, file.flats = arrays.get("data_dark"), arrays.get("data_white")
    if file.flats is not None:
        file.kind = "counts"
    # The format says degrees, but files in radians exist; so a short range has to be asked about.
    if file.angle_unit is None and file.angles is not None and np.ptp(file.angles) > 7:
        file.angle_unit = "degrees"
