"""Any array file: the sinogram is found by its name, with angles and lengths beside it."""

from pathlib import Path

from lpd.common.errors import LpdError
from lpd.ct.scans.readers.frames import Frames, beside, numbers
from lpd.io.reading.arrays import Lazy
from lpd.io.reading.hdf5 import BrokenLink, attribute

_SINOGRAM_NAMES = ("sinogram", "sino", "sinograms", "projections", "data")
_ANGLE_NAMES = {"angles": None, "theta": None, "anglesrad": "radians", "anglesdeg": "degrees"}
_LENGTH_NAMES = (
    "pixel_size",
    "detector_spacing",
    "detector_offset",
    "source_distance",
    "detector_distance",
)


def pick(arrays: dict[str, Lazy], key: str | None) -> str:
    broken = [name for name, array in arrays.items() if isinstance(array, BrokenLink)]
    sound = [name for name in arrays if name not in broken]
    tables = [name for name in sound if sum(n > 1 for n in arrays[name].shape) >= 2]
    if key is not None:
        if key.strip("/") not in arrays:
            raise LpdError(f"--key {key} is not in it. It holds {', '.join(tables[:20])}")
        return key.strip("/")
    named = [name for name in tables + broken if name.rpartition("/")[2].lower() in _SINOGRAM_NAMES]
    exchange = [name for name in named if name == "exchange/data"]
    for candidates in (exchange, [n for n in named if n in tables], named, tables, list(arrays)):
        # Links give one dataset several names.
        if len({getattr(arrays[name], "id", name) for name in candidates}) == 1:
            return candidates[0]
    if not tables:
        raise LpdError(
            arrays[broken[0]].problem if broken else "it holds no array with two or three axes"
        )
    raise LpdError(f"it holds {', '.join(tables[:20])}. Name the sinogram with --key")


def read(path: Path, arrays: dict[str, Lazy], name: str) -> Frames:
    frames = Frames(path, arrays[name])
    near = {key.lower(): array for key, array in beside(arrays, name).items()}
    found = next((key for key in _ANGLE_NAMES if key in near), None)
    if found:
        frames.angles = numbers(near[found])
        frames.angle_unit = attribute(near[found], "units") or _ANGLE_NAMES[found]
    frames.geometry = {key: numbers(near[key]).item() for key in _LENGTH_NAMES if key in near}
    return frames
