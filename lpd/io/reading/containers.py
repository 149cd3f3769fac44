"""Any array file as a flat dictionary of named arrays, none of them read yet."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lpd.common.errors import LpdError
from lpd.io.reading.arrays import Lazy, NpyArray, npz_members
from lpd.io.reading.hdf5 import datasets, open_hdf5
from lpd.io.reading.limits import check_loadable
from lpd.io.reading.raw_frames import RAW_ENDINGS, USAGE
from lpd.io.reading.tiff import open_tiff


class _Transposed:
    """MATLAB writes its axes to HDF5 in reverse."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        self.dataset = dataset
        self.shape = dataset.shape[::-1]
        self.dtype = dataset.dtype

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self.dataset[index[::-1] if isinstance(index, tuple) else index]).T


def open_arrays(path: Path, files: ExitStack) -> dict[str, Lazy]:
    """The format is told by content. Names inside groups and structs are joined with slashes."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY"):
        return {"": NpyArray(path)}
    if start.startswith(b"PK"):
        return dict(npz_members(path))
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return {"": open_tiff(path)}
    if h5py.is_hdf5(path):
        is_matlab = start.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
        return _hdf5_datasets(files.enter_context(open_hdf5(path)), is_matlab)
    if start.startswith(b"MATLAB"):
        import scipy.io

        for _, shape, _ in scipy.io.whosmat(path):
            check_loadable(shape, 8)
        return dict(_flattened(scipy.io.loadmat(path, simplify_cells=True), ""))
    hint = f". If it holds raw frames, pass {USAGE}" if path.suffix.lower() in RAW_ENDINGS else ""
    raise LpdError(f"it is not a .npy, .npz, TIFF, HDF5 or MATLAB file{hint}")


def _hdf5_datasets(file: h5py.File, is_matlab: bool) -> dict[str, Lazy]:
    found = datasets(file)
    if not is_matlab:
        return found
    return {name: _Transposed(item) for name, item in found.items() if not name.startswith("#")}


def _flattened(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, Lazy]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}/")
        elif isinstance(value, np.ndarray | int | float | str) and not name.startswith("__"):
            yield prefix + name, np.asarray(value)
