"""Random windows of the user's volumes and pictures, to simulate scans from."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.functional import interpolate

from lpd.common.array_type import Array
from lpd.common.draws import log_uniform
from lpd.common.errors import LpdError
from lpd.io.reading.arrays import Lazy, require_numbers
from lpd.io.reading.limits import reading
from lpd.io.runs.marks import image_marks

_ENDINGS = (".tif", ".tiff", ".nii", ".nii.gz", ".zarr", ".npy", ".png")
_LARGEST_KEPT = 2**26  # voxels; a larger volume is read a window at a time
_SMALLEST_SIDE = 32
_MARKS_A_VOLUME = 16
_AIR_IN_HU = -500  # Values below this are taken for Hounsfield units.
_PICTURE_WEIGHT, _THIN_WEIGHT = 0.12, 0.3  # how often each is drawn, beside a whole volume


class VolumeWindows:
    """`paths` are volumes or single pictures, or folders of them."""

    def __init__(self, paths: Any) -> None:
        listed = [paths] if isinstance(paths, str | Path) else paths
        if not isinstance(listed, Sequence):
            raise LpdError(f"volumes must be a file, a folder or a list of them, not {paths!r}.")
        self.files = [
            file for path in listed for file in volume_files(Path(str(path)).expanduser())
        ]
        shapes = [opened(file).shape for file in self.files]
        weights = np.array([_weight(shape) for shape in shapes])
        self.shares = weights / weights.sum()

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], thickness: float) -> Array:
        """`(slices, rows, columns)` with values near one; or `(rows, columns)`, from a picture.

        It is cut along any axis, mostly voxel for voxel. Slices are `thickness` pixels apart.
        """
        source = opened(self.files[rng.choice(len(self.files), p=self.shares)])
        is_volume = len(source.shape) == 3
        wanted = np.array([shape[0] * thickness, *shape[1:]] if is_volume else shape[1:])
        order = np.arange(len(wanted))  # of the source's axes in the window
        if min(source.shape) >= max(wanted):
            order = rng.permutation(order)
        sides = np.array(source.shape)[order]
        size = _window_size(rng, wanted, sides)
        for _ in range(6):
            first = np.rint((sides - size) * rng.beta(1.4, 1.4, len(size))).astype(int)
            index = tuple(slice(first[at], first[at] + size[at]) for at in np.argsort(order))
            window = _densities(np.asarray(source[index], np.float32).transpose(order))
            if window.std() > 0.05 * np.abs(window).mean() and window.mean() > 0.05:  # not air
                break
        flipped_axes = np.flatnonzero(rng.random(len(size)) < 0.5)
        window = np.flip(window, tuple(flipped_axes)).copy()
        return _recoloured(rng, _resized(window, shape if is_volume else shape[1:]))


def _window_size(rng: np.random.Generator, wanted: Array, sides: Array) -> Array:
    """How many of the source's voxels to take: mostly as many as wanted, else at a random zoom."""
    zoom = rng.choice([1, log_uniform(rng, 0.6, 2.2)], p=[0.6, 0.4])
    if max(sides) > 4 * max(wanted) and rng.random() < 0.5:
        zoom = log_uniform(rng, 1, 4)
    zoom = min(zoom, *sides[-2:] / wanted[-2:])
    size: Array = np.clip(np.rint(wanted * zoom), 1, sides).astype(int)
    return size


def volume_files(path: Path, key: str = "data.volumes") -> list[Path]:
    if not path.exists():
        raise LpdError(f"{key} names {path}, which does not exist.")
    is_folder = path.is_dir() and path.suffix.lower() != ".zarr"
    files = sorted(path.glob("[!.]*")) if is_folder else [path]
    found = [file for file in files if file.name.lower().endswith(_ENDINGS)]
    if not found:
        raise LpdError(f"{key}: {path} holds no volume ({', '.join(_ENDINGS)}).")
    return found


@functools.lru_cache(32)
def opened(path: Path, smallest_side: int = _SMALLEST_SIDE) -> Lazy:
    with reading(path):
        if path.suffix.lower() == ".zarr":
            import zarr

            source: Lazy = zarr.open(path, mode="r")
            source = source if hasattr(source, "shape") else source["0"]
        elif ".nii" in path.name.lower():
            import nibabel

            source = getattr(nibabel.load(path), "dataobj")  # noqa: B009
        else:
            from lpd.io.reading.image_series import open_image

            source = open_image(path, greys_colour=True)
        require_numbers(source.dtype)
        if len(source.shape) not in (2, 3) or min(source.shape[-2:]) < smallest_side:
            raise LpdError(
                f"it has shape {source.shape}. lpd takes (slices, rows, columns) or one "
                f"picture, at least {smallest_side} pixels wide"
            )
        return np.asarray(source[...]) if math.prod(source.shape) <= _LARGEST_KEPT else source


def volume_marks(path: Path, slices: range | None = None, are_all: bool = False) -> set[str]:
    volume = opened(path)
    if len(volume.shape) == 2:
        return image_marks([volume[...]])
    numbers = slices or range(volume.shape[0])
    step = 1 if are_all else math.ceil(len(numbers) / _MARKS_A_VOLUME)
    return image_marks(volume[number] for number in numbers[::step])


def _weight(shape: tuple[int, ...]) -> float:
    if len(shape) == 2:
        return _PICTURE_WEIGHT
    return _THIN_WEIGHT if min(shape) < 48 else 1.0


def _densities(window: Array) -> Array:
    window = np.nan_to_num(window, posinf=0, neginf=0)  # Masked voxels are air.
    return np.maximum(window / 1000 + 1, 0) if window.min() < _AIR_IN_HU else window


def _resized(window: Array, shape: tuple[int, ...]) -> Array:
    slices = torch.from_numpy(window).reshape(1, -1, *window.shape[-2:])
    slices = interpolate(slices, shape[-2:], mode="bicubic", antialias=True)
    if len(shape) == 3:
        mode = "area" if len(window) >= shape[0] else "trilinear"
        slices = interpolate(slices[None], shape, mode=mode)
    return slices.reshape(shape).numpy()


def _recoloured(rng: np.random.Generator, window: Array) -> Array:
    """A few volumes stand for many materials: with more contrast, less, or the opposite."""
    low, high = np.percentile(window, [0.5, 99.5])
    if high <= low:
        return np.ones_like(window)
    shares = (window - low) / (high - low)
    change = rng.choice(["none", "stretch", "invert", "bend"], p=[0.45, 0.25, 0.12, 0.18])
    if change == "none" and high > 0:
        return np.asarray(window / high, np.float32)
    if change == "bend":
        shares = np.interp(shares, np.linspace(-0.2, 1.4, 6), np.cumsum(rng.exponential(0.3, 6)))
    floor = rng.choice([0, rng.uniform(0, 0.5)])
    return np.asarray(floor + np.maximum(1 - shares if change == "invert" else shares, 0), "f")
