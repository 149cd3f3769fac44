"""Many image files as one array `(frames, rows, columns)`."""

import glob
import math
import re
from collections import defaultdict
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
from natsort import natsort_keygen, ns
from PIL import Image

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.io.reading.arrays import Lazy, NpyArray, grey
from lpd.io.reading.detector_frames import DicomFrames, EdfFrames, FitsFrames, Hdf5Frames
from lpd.io.reading.limits import reading
from lpd.io.reading.raw_frames import RAW_ENDINGS, RawFile, RawFormat
from lpd.io.reading.tiff import open_tiff

IMAGE_ENDINGS = (".tif", ".tiff", ".png", ".npy")
FRAME_ENDINGS = (*IMAGE_ENDINGS, ".bmp", *RAW_ENDINGS)  # of a scan
JPEG_ENDINGS, DICOM_ENDINGS = (".jpg", ".jpeg"), (".dcm", ".ima")
_HDF5_ENDINGS = (".h5", ".hdf5", ".hdf", ".nxs")
FITS_ENDINGS = (".fits", ".fit", ".fts")
# They hold no angles.
PICTURE_ENDINGS = (".png", ".bmp", *JPEG_ENDINGS, *DICOM_ENDINGS, ".edf", *FITS_ENDINGS)
OTHER_FRAME_ENDINGS = (".edf", *FITS_ENDINGS, *DICOM_ENDINGS, *_HDF5_ENDINGS, *JPEG_ENDINGS)
_MIN_FRAMES = 8
_MAX_FRAMES = 2**20
_NUMBER = r"\d+(?:\.\d+)?"


def image_files(source: Path, endings: tuple[str, ...] = IMAGE_ENDINGS) -> list[Path]:
    """The image files of a folder or a glob, in natural order."""
    if source.is_dir():
        found = list(source.iterdir())
    else:
        # The folder's own name may hold brackets.
        folder = glob.escape(str(source.parent)) if source.parent.is_dir() else source.parent
        found = list(map(Path, glob.glob(str(Path(folder, source.name)))))  # noqa: PTH207
    kept = [p for p in found if p.suffix.lower() in endings and not p.name.startswith(".")]
    return in_natural_order([path for path in kept if path.is_file()])


def frame_files(source: Path) -> list[Path]:
    """Previews and volumes in other formats lie beside the frames, and are none themselves."""
    found = image_files(source, FRAME_ENDINGS)
    usual = [path for path in found if path.suffix.lower() in IMAGE_ENDINGS]
    found = usual if len(usual) >= min(_MIN_FRAMES, len(found) / 2) else found
    if len(found) >= _MIN_FRAMES:
        return found
    others = image_files(source, OTHER_FRAME_ENDINGS)
    lossless = [path for path in others if path.suffix.lower() not in JPEG_ENDINGS]
    others = lossless if len(lossless) >= min(_MIN_FRAMES, len(others) / 2) else others
    return others if len(others) >= _MIN_FRAMES or not found else found


def in_natural_order(paths: list[Path]) -> list[Path]:
    names = [str(path.with_suffix("")).lower() for path in paths]
    # A dash is a minus sign only if some of the names lack it, as when they hold angles.
    is_signed = len({len(re.findall(r"-\d", name)) for name in names}) > 1
    keys = list(map(natsort_keygen(alg=ns.FLOAT | ns.NOEXP | ns.SIGNED * is_signed), names))
    if len(set(keys)) < len(set(names)):  # 1.1 and 1.10: the dot is no decimal point
        keys = list(map(natsort_keygen(), names))
    return [path for _, path in sorted(zip(keys, paths, strict=True))]


def by_name(paths: list[Path]) -> dict[str, list[Path]]:
    """Groups the files that differ in their numbers alone, under a pattern that matches them."""
    groups = defaultdict(list)
    for path in paths:
        stem = re.sub(f"-?{_NUMBER}", "*", path.stem.lower())
        groups[stem + path.suffix.lower().removesuffix("f").removesuffix("f")].append(path)
    return {_pattern(group, paths): group for group in groups.values()}


def _pattern(group: list[Path], paths: list[Path]) -> str:
    """The simplest glob that matches the group, and none of the other paths."""
    if len(group) == 1:
        return group[0].name
    parts = re.split(f"-?{_NUMBER}", group[0].stem)
    digits = "[0-9]" * len(re.findall(_NUMBER, group[0].stem)[-1]) if len(parts) > 1 else ""
    numbers = "[-0-9]*", "*[0-9]", digits
    patterns = [number.join(map(glob.escape, parts)) + group[0].suffix for number in numbers]
    fitting = (p for p in patterns if [x for x in paths if fnmatchcase(x.name, p)] == group)
    return next(fitting, patterns[0])


class _Picture:
    """PNG, BMP or JPEG."""

    def __init__(self, path: Path, greys_colour: bool) -> None:
        self.path, self.greys_colour = path, greys_colour
        with Image.open(path) as image:
            self.shape = image.size[::-1]
            self.dtype = np.dtype(np.float32)

    def __getitem__(self, index: Any) -> Any:
        with Image.open(self.path) as image:
            values = np.asarray(image.convert("RGB") if image.mode == "P" else image)
        return (grey(values, self.greys_colour) if values.ndim == 3 else values)[index]


def open_image(
    path: Path, greys_colour: bool = False, raw: RawFormat | None = None, key: str | None = None
) -> Lazy:
    with reading(path):
        if path.suffix.lower() in (".png", ".bmp", *JPEG_ENDINGS):
            return _Picture(path, greys_colour)
        if path.suffix.lower() == ".edf":
            return EdfFrames(path)
        if path.suffix.lower() in FITS_ENDINGS:
            return FitsFrames(path)
        if path.suffix.lower() in DICOM_ENDINGS:
            return DicomFrames(path)
        if path.suffix.lower() in _HDF5_ENDINGS:
            return Hdf5Frames(path, key)
        if path.suffix.lower() in RAW_ENDINGS:
            return RawFile(path, raw)
        return NpyArray(path) if path.suffix.lower() == ".npy" else open_tiff(path, greys_colour)


class ImageSeries:
    def __init__(
        self, paths: list[Path], raw: RawFormat | None = None, key: str | None = None
    ) -> None:
        self.frames: list[tuple[Path, Lazy, tuple[int, ...]]] = []
        sizes: dict[tuple[int, ...], Path] = {}
        images = [(path, open_image(path, raw=raw, key=key)) for path in paths]
        # DICOM files are often named at random, and numbered within.
        if len({getattr(image, "number", None) for _, image in images}) == len(images) > 1:
            images.sort(key=lambda pair: getattr(pair[1], "number", 0))
        for path, image in images:
            if len(image.shape) not in (1, 2, 3) or math.prod(image.shape[:-2]) > _MAX_FRAMES:
                raise LpdError(f"{path} has shape {image.shape}, not that of an image")
            sizes.setdefault((1, *image.shape)[-2:], path)
            self.frames += [(path, image, page) for page in np.ndindex(image.shape[:-2])]
        if len(sizes) > 1:
            listed = ", ".join(f"{p.name} is {h}x{w}" for (h, w), p in list(sizes.items())[:3])
            raise LpdError(f"its images differ in size: {listed}")
        self.shape = (len(self.frames), *next(iter(sizes)))
        self.dtype = np.result_type(*{image.dtype for _, image, _ in self.frames})
        self.reads_whole_frames = any(
            getattr(image, "reads_whole_frames", isinstance(image, _Picture))
            for _, image, _ in self.frames
        )

    def __getitem__(self, index: tuple[slice, slice, slice]) -> Array:
        planes = []
        for path, image, page in self.frames[index[0]]:
            with reading(path):
                is_row = len(image.shape) == 1
                planes.append(image[...][None][index[1:]] if is_row else image[(*page, *index[1:])])
        return np.stack(planes)
