"""Reads back what `image_writer` or a store wrote, a few slices at a time."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.io.names import ending, is_dicom_folder
from lpd.io.reading.tiff import TiffStack
from lpd.io.volumes.dicom_series import HALF_RANGE
from lpd.io.volumes.grid import Grid
from lpd.io.volumes.slice_folder import slice_name

_SLICES_AT_ONCE = 16


class StoredVolume:
    """An array that stays in its file. Indexing gives float32 values, also of 16-bit files."""

    dtype = np.dtype(np.float32)

    def __init__(self, path: Path, grid: Grid, keeps: object = None) -> None:
        """It `keeps` a temporary folder for as long as it is needed."""
        self.shape, self.ndim = grid.shape, len(grid.shape)
        self._path, self._grid, self._kept = path.absolute(), grid, keeps
        self._written = self._path.stat().st_mtime_ns

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<volume of shape {self.shape} in {self._path}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Any:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        is_plain = all(isinstance(each, int | np.integer | slice) for each in (first, *rest))
        if self.ndim == 2 or not is_plain:
            return self._slices(range(math.prod(self.shape[:-2]))).reshape(self.shape)[index]
        numbers = range(len(self))[first]
        if isinstance(numbers, int):
            return self._slices(range(numbers, numbers + 1))[0][tuple(rest)]
        within = slice(None), *rest
        result = np.empty(np.broadcast_to(0, self.shape)[index].shape, self.dtype)
        count = _SLICES_AT_ONCE if numbers.step == 1 else 1
        for at in range(0, len(numbers), count):
            part = numbers[at : at + count]
            result[at : at + count] = self._slices(range(part[0], part[-1] + 1))[within]
        return result

    def _slices(self, numbers: range) -> Array:
        if self._path.stat().st_mtime_ns != self._written:
            raise OSError(f"{self._path} has been replaced since this result was made.")
        read = _dicom if is_dicom_folder(self._path) else _READERS[ending(self._path)]
        stored = read(self._path, slice(numbers.start, numbers.stop), self.shape)
        if ending(self._path) == ".mrc":
            stored = stored[..., :: self._grid.mrc_row_step, :]
        slope, lowest = self._grid.scaling
        values = slope * np.asarray(stored, np.float64) + lowest if self._grid.window else stored
        return np.array(values, self.dtype).reshape(len(numbers), *self.shape[-2:])


def _part(array: Any, slices: slice) -> Any:
    return array[slices if len(array.shape) == 3 else slice(None)]


def _hdf5(path: Path, slices: slice, _: tuple[int, ...]) -> Any:
    import h5py

    with h5py.File(path) as file:
        return _part(file["image"], slices)


def _nifti(path: Path, slices: slice, _: tuple[int, ...]) -> Any:
    import nibabel

    image: Any = nibabel.load(path)
    layout = image.shape, image.get_data_dtype(), image.dataobj.offset
    return nibabel.arrayproxy.ArrayProxy(path, layout)[..., slices].T


def _mrc(path: Path, slices: slice, _: tuple[int, ...]) -> Any:
    import mrcfile

    with mrcfile.mmap(path) as file:
        return np.array(_part(file.data, slices))


def _zarr(path: Path, slices: slice, _: tuple[int, ...]) -> Any:
    import zarr

    return _part(zarr.open_array(path / "0", mode="r"), slices)


def _files(folder: Path, slices: slice, shape: tuple[int, ...], ending: str) -> list[Path]:
    count = math.prod(shape[:-2])
    return [folder / slice_name(number, count, ending) for number in range(count)[slices]]


def _folder(path: Path, slices: slice, shape: tuple[int, ...]) -> Any:
    return [TiffStack(file)[:] for file in _files(path, slices, shape, ".tif")]


def _dicom(path: Path, slices: slice, shape: tuple[int, ...]) -> Any:
    from lpd.io.reading.dicom_library import pydicom

    files = _files(path, slices, shape, ".dcm")
    return [pydicom.dcmread(file).pixel_array.astype(np.int32) + HALF_RANGE for file in files]


_READERS: dict[str, Callable[[Path, slice, tuple[int, ...]], Any]] = {
    ".npy": lambda path, slices, _: _part(np.load(path, mmap_mode="r"), slices),
    ".tif": lambda path, slices, _: _part(TiffStack(path), slices),
    ".tiff": lambda path, slices, _: _part(TiffStack(path), slices),
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".nii": _nifti,
    ".nii.gz": _nifti,
    ".mrc": _mrc,
    ".zarr": _zarr,
    "": _folder,
}
