"""Writes reconstructions slice by slice, as float32 with row 0 on top."""

import gzip
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import nibabel
import numpy as np
import tifffile
from matplotlib.image import imsave
from numpy.typing import NDArray

from lpd.atomic import replacing
from lpd.errors import LpdError
from lpd.formats import VERSIONS

Array = NDArray[np.float32]
Slices = Iterator[Array]
Shape = tuple[int, ...]
_PREVIEW_MARK = "lpd preview"


def _write_npy(path: Path, slices: Slices, shape: Shape, pixel_size: float) -> None:
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(image.astype("<f4").tobytes() for image in slices)


def _write_tiff(path: Path, slices: Slices, shape: Shape, pixel_size: float) -> None:
    tifffile.imwrite(
        path,
        slices,
        shape=shape,
        dtype="float32",
        photometric="minisblack",
        bigtiff=4 * np.prod(shape, dtype=float) > 2**32 - 2**26,
        resolution=(10 / pixel_size, 10 / pixel_size),
        resolutionunit="CENTIMETER",
    )


def _write_hdf5(path: Path, slices: Slices, shape: Shape, pixel_size: float) -> None:
    with h5py.File(path, "w") as file:
        file.attrs["format_version"] = VERSIONS["image"]
        images = file.create_dataset("image", shape, "float32")
        images.attrs["pixel_size_mm"] = pixel_size
        for number, image in enumerate(slices):
            images[number if len(shape) == 3 else ...] = image


def _write_nifti(path: Path, slices: Slices, shape: Shape, pixel_size: float) -> None:
    header: Any = nibabel.Nifti1Header()
    header.set_data_shape((*shape[::-1], 1)[:3])
    header.set_data_dtype("float32")
    header.set_xyzt_units("mm")
    # As in DICOM, columns run to the patient's left and rows to the back.
    affine = np.diag([-pixel_size, -pixel_size, pixel_size, 1])
    header.set_qform(affine, code="aligned")
    header.set_sform(affine, code="aligned")
    with gzip.open(path, "wb", 1) if path.suffix.lower() == ".gz" else path.open("wb") as file:
        header.write_to(file)
        file.writelines(image.tobytes() for image in slices)


_WRITERS: dict[str, Callable[[Path, Slices, Shape, float], None]] = {
    ".npy": _write_npy,
    ".tif": _write_tiff,
    ".tiff": _write_tiff,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".nii": _write_nifti,
    ".nii.gz": _write_nifti,
}


def _ending(path: Path) -> str:
    for ending in _WRITERS:
        if path.name.lower().endswith(ending):
            return ending
    raise LpdError(f"{path} must end in one of {', '.join(_WRITERS)}; a PNG preview is added.")


def beside(path: Path, ending: str) -> Path:
    return path.with_name(path.name[: -len(_ending(path))] + ending)


def write_images(path: Path, slices: Slices, shape: Shape, pixel_size: float) -> None:
    with replacing(path) as partial:
        _WRITERS[_ending(path)](partial, slices, shape, pixel_size)


def write_preview(path: Path, image: Array) -> None:
    low, high = np.percentile(image, [0.5, 99.5])
    with replacing(path) as partial:
        imsave(partial, image, low, high, "gray", metadata={"Software": _PREVIEW_MARK})


def is_preview(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _PREVIEW_MARK.encode() in file.read(256)
