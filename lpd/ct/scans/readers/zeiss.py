"""A Zeiss Xradia `.txrm`: views, references, distances and shifts in one OLE2 file.

It may also hold the instrument's own settings, a password among them. Only the streams that are
named here are ever read.
"""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import olefile

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.geometry import MAX_SINOGRAM_SIDE
from lpd.ct.scans.notes import Doubt
from lpd.ct.scans.readers.frames import Field, Frames
from lpd.io.reading.limits import check_stack, reading

ENDINGS = (".txrm", ".xrm", ".txm")
_TYPES = {3: "u1", 4: "<i2", 5: "<u2", 6: "<i4", 10: "<f4", 11: "<f8"}
_CONE = 1  # as XrayGeometry
_MM_PER_MICRON = 1e-3


class _Images:
    """Streams of one size, as `(frames, rows, columns)`."""

    reads_whole_frames = True

    def __init__(self, file: Any, streams: list[str], type_stream: str) -> None:
        self.file, self.streams = file, streams
        code = _whole(file, type_stream)
        if code not in _TYPES:
            raise LpdError(f"its {type_stream} is {code}, which is no known type of number")
        self.dtype = np.dtype(_TYPES[code])
        size = _whole(file, "ImageInfo/ImageHeight"), _whole(file, "ImageInfo/ImageWidth")
        self.shape = len(streams), *size
        check_stack(self.shape, MAX_SINOGRAM_SIDE)
        for stream in streams:
            if not file.exists(stream):
                raise LpdError(f"it lacks {stream}, so it may be cut short")
            if file.get_size(stream) != size[0] * size[1] * self.dtype.itemsize:
                raise LpdError(f"its {stream} is not an image of {size[1]}x{size[0]}")

    def __getitem__(self, index: tuple[slice, slice, slice]) -> Array:
        frames = (_values(self.file, stream, self.dtype) for stream in self.streams[index[0]])
        return np.stack([frame.reshape(self.shape[1:])[index[1:]].copy() for frame in frames])


def read(path: Path, given: dict[str, Any], files: ExitStack) -> Frames:
    with reading(path):
        if path.suffix.lower() == ".txm":
            raise LpdError("it is a reconstructed volume. Give the scan's .txrm")
        file = _opened(path, files)
        views = _views(file)
        count = views.shape[0]
        if count < 2:
            raise LpdError("it holds one image, not a scan. Give the scan's .txrm")
        frames = Frames(path, views, "asd", format="Zeiss .txrm", files=[path])
        frames.axis_is_unknown = True  # The sign of its CenterShift is not known.
        if "angles" not in given:
            # They are the stage's, against which the source turns.
            frames.angles = -_per_view(file, "ImageInfo/Angles", count)
            frames.handedness_source = "Zeiss's convention, as CIL reads it"
            frames.angle_unit, frames.direction_is_unknown = "degrees", True
        frames.geometry = _geometry(file, count, given, frames.notes)
        frames.flats = _references(file)
        if views.dtype.kind != "f":
            frames.kind = "counts"
        shifts = "Alignment/Y-Shifts", "Alignment/X-Shifts"
        if all(map(file.exists, shifts)):
            frames.shifts = np.stack([_per_view(file, name, count) for name in shifts], 1)
    return frames


def field(path: Path, files: ExitStack) -> Field:
    """Flats or darks that were saved apart."""
    with reading(path):
        return Field(_views(_opened(path, files)), "asd")


def _opened(path: Path, files: ExitStack) -> Any:
    handle = files.enter_context(path.open("rb"))
    if handle.read(len(olefile.MAGIC)) != olefile.MAGIC:
        raise LpdError("it does not start as a Zeiss file does")
    handle.seek(0)
    return olefile.OleFileIO(handle)


def _views(file: Any) -> _Images:
    """A scan that was stopped early has taken fewer than it planned."""
    names = "ImageInfo/NoOfImages", "ImageInfo/ImagesTaken"
    counts = [_whole(file, name) for name in names if file.exists(name)]
    count = min((each for each in counts if each > 0), default=1)
    if not file.exists("ImageData1/Image2"):  # A mosaic counts its tiles, and holds one image.
        count = 1
    check_stack((count, 1, 1), MAX_SINOGRAM_SIDE)
    streams = [f"ImageData{number // 100 + 1}/Image{number + 1}" for number in range(count)]
    return _Images(file, streams, "ImageInfo/DataType")


def _references(file: Any) -> Field | None:
    if file.exists("ReferenceData/Image"):
        return Field(_Images(file, ["ReferenceData/Image"], "ReferenceData/DataType"), "asd")
    streams: list[str] = []
    while file.exists(f"MultiReferenceData/Image{len(streams) + 1}"):
        streams.append(f"MultiReferenceData/Image{len(streams) + 1}")
    return Field(_Images(file, streams, "MultiReferenceData/DataType"), "asd") if streams else None


def _geometry(file: Any, count: int, given: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """The geometry's keys. The file's pixel size is that at the sample."""
    pixel = float(_values(file, "ImageInfo/PixelSize", "<f4")[0]) * _MM_PER_MICRON
    if not 0 < pixel < np.inf:
        raise LpdError(f"its PixelSize is {pixel / _MM_PER_MICRON:g}, but must be over 0")
    kind = "ImageInfo/XrayGeometry"
    is_cone = not file.exists(kind) or _whole(file, kind) == _CONE
    if given.get("beam", "cone" if is_cone else "parallel") == "parallel":
        return {"detector_spacing": float(f"{pixel:.7g}")}
    distances = {}
    for key, name in [("source_distance", "StoRADistance"), ("detector_distance", "DtoRADistance")]:
        stated = np.abs(_per_view(file, f"ImageInfo/{name}", count))
        distances[key] = given.get(key, float(f"{np.median(stated):.7g}"))
        if key not in given and np.ptp(stated) > 1e-3 * stated.max():
            notes.append(
                Doubt(
                    f"{name} runs from {stated.min():g} to {stated.max():g} mm during the scan. "
                    "Its median is taken, so the volume may be blurred."
                )
            )
    source, detector = distances.values()
    if source == 0 or source == detector == 1:
        raise LpdError(
            "its distances are dummies. Pass --source-distance and --detector-distance, or "
            "--beam parallel"
        )
    spacing = float(f"{pixel * (source + detector) / source:.7g}")
    return {"beam": "cone", "detector_spacing": spacing, **distances}


def _values(file: Any, stream: str, dtype: Any) -> Array:
    if not file.exists(stream):
        raise LpdError(f"it lacks {stream}")
    content = file.openstream(stream).read()
    if not content or len(content) != file.get_size(stream):
        raise LpdError(f"its {stream} is cut short. Copy the file again")
    return np.frombuffer(content, dtype)


def _whole(file: Any, stream: str) -> int:
    return int(_values(file, stream, "<i4")[0])


def _per_view(file: Any, stream: str, count: int) -> Array:
    values = _values(file, stream, "<f4").astype(float)[:count]
    if len(values) < count or not np.isfinite(values).all():
        raise LpdError(f"its {stream} does not hold a number for each of its {count} views")
    return values
