"""Arrays in .npy and .npz files, opened without reading them and never unpickled."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.io.reading.limits import check_loadable

# Anything with `shape`, `dtype` and NumPy's slicing: an array, an HDF5 dataset or a class below.
Lazy = Any


def require_numbers(dtype: Any) -> None:
    if np.dtype(dtype).kind not in "iuf":
        reason = "Python objects, which are never unpickled" if dtype.hasobject else dtype
        if dtype.kind in "SU" or (dtype.metadata or {}).get("vlen") in (str, bytes):
            reason = "text where numbers belong"
        raise LpdError(f"it holds {reason}. Save an array of real numbers")


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    read = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return shape, dtype


class NpyArray:
    """Maps the file anew for each read, so that pages already read do not stay resident."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with path.open("rb") as file:
            self.shape, self.dtype = _npy_header(file)
            require_numbers(self.dtype)
            if (
                file.tell() + np.prod(self.shape, dtype=float) * self.dtype.itemsize
                > path.stat().st_size
            ):
                raise LpdError(f"it is truncated: too small for the shape {self.shape} it claims")

    def __getitem__(self, index: Any) -> Any:
        return np.array(np.load(self.path, mmap_mode="r")[index])


class NpzMember:
    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        self._values: Any = None
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            self.shape, self.dtype = _npy_header(file)

    def __getitem__(self, index: Any) -> Any:
        if self._values is None:
            require_numbers(self.dtype)
            check_loadable(self.shape, self.dtype.itemsize)
            with zipfile.ZipFile(self.path) as archive, archive.open(self.name) as file:
                self._values = npy.read_array(file, allow_pickle=False)
        return self._values[index]


def npz_members(path: Path) -> dict[str, NpzMember]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy"): NpzMember(path, name) for name in names}


def grey(values: Array, greys_colour: bool) -> Array:
    colours = values[..., : 3 if values.shape[-1] > 2 else 1]
    if np.ptp(colours, axis=-1).any() and not greys_colour:
        raise LpdError("it is a colour picture. Save the values as grey")
    means: Array = colours.mean(-1, np.float32)
    return means
