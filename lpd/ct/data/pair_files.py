"""Finds the images and sinograms that belong together, in one file or in two folders."""

import re
from collections.abc import Hashable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.io.reading.arrays import require_numbers
from lpd.io.reading.containers import open_arrays
from lpd.io.reading.image_series import image_files, open_image
from lpd.io.reading.limits import reading


class Place(Protocol):
    """Where one array of a pair is stored."""

    def read(self) -> Array: ...


class InFile:
    """Sample `index` of the dataset `key`."""

    def __init__(self, path: Path, key: str, index: int) -> None:
        self.path, self.key, self.index = path, key, index

    def read(self) -> Array:
        with reading(self.path), ExitStack() as files:
            return _finite(open_arrays(self.path, files)[self.key][self.index], f"{self}")

    def __str__(self) -> str:
        return f"{self.key}[{self.index}]"


class _WholeFile:
    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self) -> Array:
        image = open_image(self.path)
        with reading(self.path):
            return _finite(image[...], "it")

    def __str__(self) -> str:
        return self.path.name


Pair = tuple[Place, Place]  # image, sinogram


def pairs_in_file(path: Path) -> list[Pair]:
    with reading(path), ExitStack() as files:
        arrays = open_arrays(path, files)
        missing = [key for key in ("sinogram", "image") if key not in arrays]
        if missing:
            held = ", ".join(list(arrays)[:20]) or "one array"
            raise LpdError(
                f"it needs the datasets `sinogram` and `image`, but has no {missing[0]}. "
                f"It holds {held}"
            )
        sinograms, images = arrays["sinogram"], arrays["image"]
        require_numbers(sinograms.dtype)
        require_numbers(images.dtype)
        are_stacks = len(sinograms.shape) == len(images.shape) == 3
        if not (are_stacks and 0 < sinograms.shape[0] == images.shape[0] <= 10**7):
            raise LpdError(
                f"sinogram has shape {sinograms.shape} and image {images.shape}, not (n, angles, "
                "cells) and (n, rows, columns) with one n"
            )
        count = images.shape[0]
    return [(InFile(path, "image", i), InFile(path, "sinogram", i)) for i in range(count)]


def pairs_in_folders(path: Path, image_path: str | Path | None) -> list[Pair]:
    """Files are paired by their names, or failing that by the numbers in their names."""
    if image_path:
        folders = Path(image_path), path
    else:
        folders = _subfolder(path, "image"), _subfolder(path, "sinogram")
    for folder in folders:
        if not folder.is_dir() or not image_files(folder):
            raise LpdError(f"{folder} is not a folder of PNG, TIFF or .npy files.")
    images, sinograms = map(image_files, folders)
    for key_of in (_name, _numbers):
        image_by_key = {key_of(file): file for file in images}
        sinogram_by_key = {key_of(file): file for file in sinograms}
        are_distinct = len(image_by_key) == len(images) == len(sinograms)
        if are_distinct and image_by_key.keys() == sinogram_by_key.keys():
            return [
                (_WholeFile(image), _WholeFile(sinogram_by_key[key]))
                for key, image in image_by_key.items()
            ]
    paired = image_by_key.keys() & sinogram_by_key.keys()
    alone = [file for file in images + sinograms if _numbers(file) not in paired]
    raise LpdError(
        f"{(alone or images)[0]} has no partner of its own: {len(images)} images, {len(sinograms)} "
        "sinograms. The two files of a pair must share their name or their number."
    )


def _name(file: Path) -> Hashable:
    return file.stem


def _numbers(file: Path) -> Hashable:
    return tuple(int(number) for number in re.findall(r"\d+", file.stem))


def _subfolder(path: Path, name: str) -> Path:
    for folder in sorted(path.iterdir()):
        if folder.is_dir() and folder.name.lower() in (name, f"{name}s"):
            return folder
    raise LpdError(
        f"data.path={path} has no subfolder {name}. Give it `sinogram` and `image`, or name the "
        "sinograms' folder with data.path and the images' with data.image_path."
    )


def _finite(values: Any, what: str) -> Array:
    array = np.asarray(values, np.float32)
    if not np.isfinite(array).all():
        raise LpdError(f"{what} holds NaN or infinity. Replace them, or remove that pair")
    return array
