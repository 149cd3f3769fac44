"""Writes reconstructions slab by slab and in order, as float32 with row 0 on top."""

import gzip
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import tifffile

from lpd.common.array_type import Array
from lpd.common.atomic import replacing
from lpd.common.formats import VERSIONS
from lpd.io.names import ending

Write = Callable[[int, Array], object]  # takes the first slice's number, and the slab


class Grid(NamedTuple):
    shape: tuple[int, ...]  # of an image or a volume
    pixel_size: float
    slice_spacing: float


def _appending(file: Any) -> Write:
    return lambda _, slab: file.write(np.ascontiguousarray(slab, "<f4").data.cast("B"))


@contextmanager
def _npy(path: Path, grid: Grid) -> Iterator[Write]:
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": grid.shape}
        np.lib.format.write_array_header_1_0(file, header)
        yield _appending(file)


@contextmanager
def _tiff(path: Path, grid: Grid) -> Iterator[Write]:
    place: Any = tifffile.imwrite(
        path,
        shape=grid.shape,
        dtype="float32",
        byteorder="<",
        photometric="minisblack",
        bigtiff=4 * np.prod(grid.shape, dtype=float) > 2**32 - 2**26,
        resolution=(10 / grid.pixel_size, 10 / grid.pixel_size),
        resolutionunit="CENTIMETER",
        returnoffset=True,
    )
    with path.open("r+b") as file:
        file.seek(place[0])
        yield _appending(file)


@contextmanager
def _hdf5(path: Path, grid: Grid) -> Iterator[Write]:
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = VERSIONS["image"]
        images = file.create_dataset("image", grid.shape, "float32")
        images.attrs.update(pixel_size_mm=grid.pixel_size, slice_spacing_mm=grid.slice_spacing)

        def write(first: int, slab: Array) -> None:
            images[slice(first, first + len(slab)) if len(grid.shape) == 3 else ...] = slab

        yield write


@contextmanager
def _nifti(path: Path, grid: Grid) -> Iterator[Write]:
    import nibabel

    header: Any = nibabel.Nifti1Header()
    header.set_data_shape((*grid.shape[::-1], 1)[:3])
    header.set_data_dtype("float32")
    header.set_xyzt_units("mm")
    # As in DICOM, columns run to the patient's left and rows to the back.
    affine = np.diag([-grid.pixel_size, -grid.pixel_size, grid.slice_spacing, 1])
    header.set_qform(affine, code="aligned")
    header.set_sform(affine, code="aligned")
    with gzip.open(path, "wb", 1) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        header.write_to(file)
        yield _appending(file)


_WRITERS = {
    ".npy": _npy,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".nii": _nifti,
    ".nii.gz": _nifti,
}


@contextmanager
def image_writer(path: Path, grid: Grid) -> Iterator[Write]:
    with replacing(path) as partial, _WRITERS[ending(path)](partial, grid) as write:
        yield write
