"""NIfTI, .npy and TIFF volumes in HU."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import nibabel
import numpy as np
from natsort import natsort_keygen

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.data.importing.entries import Entry
from lpd.ct.data.importing.series import Series, Skip, as_stored
from lpd.ct.data.slice_store import MAX_SLICE_SIDE, as_spacing
from lpd.io.reading.arrays import Lazy, NpyArray, require_numbers
from lpd.io.reading.limits import check_loadable, check_stack, reading
from lpd.io.reading.tiff import open_tiff

_ENDING = re.compile(r"\.(nii|nii\.gz|npy|tiff?)$", re.IGNORECASE)
Rescale = tuple[float, float]  # HU = value * scale + offset


def is_volume(entry: Entry) -> bool:
    return bool(_ENDING.search(entry.name))


class _Nifti:
    """Indexed as (slice from the feet up, row from the front, column from the patient's right)."""

    def __init__(self, path: Path) -> None:
        image: Any = nibabel.load(path, keep_file_open=True, mmap=False)
        require_numbers(image.get_data_dtype())
        sizes = [*image.shape, 1]
        if np.prod(sizes[3:]) != 1:
            raise LpdError(f"it has shape {image.shape}. Save one 3D volume per file")
        orientation = nibabel.io_orientation(image.affine)  # towards right, front and head
        self.axes = [int(np.flatnonzero(orientation[:, 0] == i)[0]) for i in (2, 1, 0)]
        upward, forward, rightward = (int(orientation[axis, 1]) for axis in self.axes)
        self.steps = [upward, -forward, -rightward]
        self.shape = tuple(sizes[axis] for axis in self.axes)
        in_mm = {"meter": 1e3, "micron": 1e-3}.get(image.header.get_xyzt_units()[0], 1)
        self.spacing = as_spacing(in_mm * nibabel.affines.voxel_sizes(image.affine)[self.axes[1:]])
        self.data = image.dataobj.reshape(sizes[:3]) if image.ndim != 3 else image.dataobj
        self.is_streamed = self.axes[0] == 2 and (self.steps[0] == 1 or path.suffix != ".gz")

    def __getitem__(self, number: int) -> Array:
        if not self.is_streamed:  # Each slice would unpack the whole file again.
            check_loadable(self.shape, 4)
            self.data = np.asarray(self.data, np.float32)
            self.is_streamed = True
        index: list[Any] = [slice(None)] * 3
        index[self.axes[0]] = number if self.steps[0] == 1 else self.shape[0] - 1 - number
        plane = np.asarray(self.data[tuple(index)])
        plane = plane.T if self.axes[1] > self.axes[2] else plane
        return plane[:: self.steps[1], :: self.steps[2]]


def _open(path: Path) -> Lazy:
    ending = path.name.lower()
    if ending.endswith(".npy"):
        return NpyArray(path)
    return open_tiff(path) if ending.endswith((".tif", ".tiff")) else _Nifti(path)


def _plane(volume: Lazy, number: int) -> Array:
    plane: Array = volume[number] if len(volume.shape) == 3 else volume[...]
    return plane


def _slices(entries: list[Entry], to_hu: Rescale | None) -> Iterator[Array]:
    for entry in entries:
        with reading(str(entry)), entry.on_disk() as path:
            volume = _open(path)
            for number in range(volume.shape[0] if len(volume.shape) == 3 else 1):
                yield as_stored(_in_hu(_plane(volume, number), to_hu))


class VolumeIndex:
    """A 3D file is one series; so are all the 2D files of one size in a folder."""

    def __init__(self, to_hu: Rescale | None) -> None:
        self.to_hu = to_hu
        self.groups: dict[tuple[PurePosixPath, Any], tuple[Series, list[Entry]]] = {}

    def add(self, entry: Entry) -> None:
        with entry.on_disk() as path:
            volume = _open(path)
            if len(volume.shape) not in (2, 3):
                raise LpdError(f"it has shape {volume.shape}, not (slices, rows, columns)")
            count, rows, columns = (1, *volume.shape)[-3:]
            check_stack((count, rows, columns), MAX_SLICE_SIDE)
            is_stack = len(volume.shape) == 3
            has_slices_last = count == rows > 2 * columns and not isinstance(volume, _Nifti)
            if is_stack and has_slices_last:
                raise LpdError(f"it has shape {volume.shape}. Put the slice axis first")
            _require_hounsfield(volume, count, self.to_hu)
        spacing = volume.spacing if isinstance(volume, _Nifti) else None
        stem = PurePosixPath(_ENDING.sub("", entry.name))
        place = stem if is_stack or not stem.parent.name else stem.parent
        template = Series(place, count, (rows, columns), lambda: iter(()), spacing=spacing)
        key = place, entry.name if is_stack else (rows, columns)
        self.groups.setdefault(key, (template, []))[1].append(entry)

    def series(self) -> Iterator[Series]:
        for template, entries in self.groups.values():
            entries.sort(key=natsort_keygen(lambda entry: entry.name))
            count = template.count * len(entries)
            yield replace(template, count=count, slices=partial(_slices, entries, self.to_hu))


def _in_hu(plane: Array, to_hu: Rescale | None) -> Array:
    if to_hu is None:
        return plane
    scale, offset = to_hu
    return plane.astype(np.float32) * scale + offset


def _require_hounsfield(volume: Lazy, count: int, to_hu: Rescale | None) -> None:
    planes = np.stack([_plane(volume, number) for number in sorted({0, count // 2, count - 1})])
    if not np.isfinite(planes).all():
        return  # That is damage, and is named when the slice is read.
    # Masks and normalised images lie beside the scans in many data sets.
    if planes.min() >= -20 and planes.max() <= 255 and (to_hu is None or to_hu[0] == 1):
        raise Skip(
            "its values are not HU (air -1000, water 0): a mask, or a normalised image, which "
            "needs --scale and --offset"
        )
    hu = _in_hu(planes, to_hu)
    has_no_air = to_hu is None and hu.min() >= -20
    if has_no_air or hu.max() > 32767 or np.percentile(hu, 75) > 4000:
        raise LpdError(
            f"its values, from {hu.min():g} to {hu.max():g}, are not HU (air -1000, water 0). Give "
            "HU = value x scale + offset with --scale and --offset, such as --offset -1024"
        )
