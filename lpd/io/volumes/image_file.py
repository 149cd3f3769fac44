"""Writes reconstructions slab by slab and in order, with row 0 on top."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from lpd import __version__
from lpd.common.array_type import Array
from lpd.common.atomic import replacing
from lpd.common.formats import VERSIONS
from lpd.io.hdf5_file import new_hdf5
from lpd.io.names import ending, is_dicom_folder
from lpd.io.volumes.dicom_series import dicom_series
from lpd.io.volumes.grid import Grid
from lpd.io.volumes.sixteen_bits import SixteenBits, Spool
from lpd.io.volumes.slice_folder import replacing_folder, slice_name

Write = Callable[[int, Array], object]  # takes the first slice's number, and the slab

_ANGSTROMS = 1e7  # in a mm


def _appending(file: Any, grid: Grid) -> Write:
    return lambda _, slab: file.write(np.ascontiguousarray(slab, grid.dtype).data.cast("B"))


@contextmanager
def _npy(path: Path, grid: Grid) -> Iterator[Write]:
    with path.open("wb") as file:
        header = {"descr": grid.dtype, "fortran_order": False, "shape": grid.shape}
        np.lib.format.write_array_header_1_0(file, header)
        yield _appending(file, grid)


def _tiff_options(grid: Grid) -> dict[str, Any]:
    plain = {"byteorder": "<", "photometric": "minisblack"}
    if len(grid.shape) == 3 and grid.shape[0] == 1:  # ImageJ's description would drop that axis.
        return plain | {"resolution": (10 / grid.pixel_size,) * 2, "resolutionunit": "CENTIMETER"}
    described = {"axes": "ZYX"[-len(grid.shape) :], "unit": "mm", "spacing": grid.slice_spacing}
    sizes = grid.pixel_size, grid.pixel_size, grid.slice_spacing
    for axis, place, size in zip("xyz"[: len(grid.shape)], grid.corner, sizes, strict=False):
        described[f"{axis}origin"] = round(0.0 - place / size, 6)  # in pixels
    if grid.window:  # ImageJ then shows values, by a straight line.
        described |= {"cf": 0, "c0": grid.scaling[1], "c1": grid.scaling[0], "vunit": grid.unit}
    length = np.dtype(grid.dtype).itemsize * math.prod(grid.shape)
    return plain | {
        "imagej": True,
        "metadata": described,
        "resolution": (1 / grid.pixel_size,) * 2,
        # ImageJ reads no BigTIFF. Past 4 GB, its own files list only their first page.
        "truncate": length > 2**32 - 2**26,
    }


@contextmanager
def _tiff(path: Path, grid: Grid) -> Iterator[Write]:
    options: Any = _tiff_options(grid) | {"shape": grid.shape, "dtype": grid.dtype}
    place: Any = tifffile.imwrite(path, returnoffset=True, **options)
    with path.open("r+b") as file:
        file.seek(place[0])
        yield _appending(file, grid)


@contextmanager
def _folder(path: Path, grid: Grid) -> Iterator[Write]:
    count = math.prod(grid.shape[:-2])
    options = _tiff_options(grid._replace(shape=grid.shape[-2:]))

    def write(first: int, slab: Array) -> None:
        for number, image in enumerate(slab, first):
            with (path / slice_name(number, count)).open("wb") as file:
                tifffile.imwrite(file, image.astype(grid.dtype), **options)
                file.flush()
                os.fsync(file.fileno())

    yield write


@contextmanager
def _hdf5(path: Path, grid: Grid) -> Iterator[Write]:
    with new_hdf5(path) as file:
        file.attrs["format_version"] = VERSIONS["image"]
        images = file.create_dataset("image", grid.shape, grid.dtype)
        images.attrs.update(pixel_size_mm=grid.pixel_size, slice_spacing_mm=grid.slice_spacing)
        images.attrs["origin_mm"] = grid.origin
        if grid.window:
            images.attrs["window"] = grid.window

        def write(first: int, slab: Array) -> None:
            images[slice(first, first + len(slab)) if len(grid.shape) == 3 else ...] = slab

        yield write


@contextmanager
def _nifti(path: Path, grid: Grid) -> Iterator[Write]:
    import nibabel
    from isal import igzip  # Python's own gzip would take longer than the FBP.

    header: Any = nibabel.Nifti1Header()
    header.set_data_shape(grid.volume_shape[::-1])
    header.set_data_dtype(grid.dtype)
    if grid.window:
        header.set_slope_inter(*grid.scaling)
    header.set_xyzt_units("mm")
    header["descrip"] = f"lpd {__version__}"
    affine = np.diag([-1, -1, 1, 1]) @ grid.to_lps
    header.set_qform(affine, code="aligned")
    header.set_sform(affine, code="aligned")
    opened: Any = igzip.open if path.suffix.lower() == ".gz" else open
    with opened(path, "wb") as file:
        header.write_to(file)
        yield _appending(file, grid)


@contextmanager
def _mrc(path: Path, grid: Grid) -> Iterator[Write]:
    import mrcfile

    shape, corner = grid.volume_shape, np.array(grid.corner)
    if grid.mrc_row_step < 0:
        corner[1] = -corner[1] - (shape[1] - 1) * grid.pixel_size
    with mrcfile.new_mmap(path, shape, mrc_mode=6 if grid.window else 2) as file:
        file.voxel_size = tuple(_ANGSTROMS * np.array([grid.pixel_size] * 2 + [grid.slice_spacing]))
        file.header.origin = tuple(_ANGSTROMS * corner)
        start = file.header.nbytes
    sums, low, high = np.zeros(2), np.inf, -np.inf
    with path.open("r+b") as file:  # Written through the map, the whole volume would stay resident.
        file.seek(start)
        append = _appending(file, grid)

        def write(first: int, slab: Array) -> None:
            nonlocal low, high
            append(first, slab[:, :: grid.mrc_row_step])
            low, high = min(low, float(slab.min())), max(high, float(slab.max()))
            for image in slab:
                sums[:] += image.sum(dtype=float), np.square(image, dtype=float).sum()

        yield write
    mean, square = sums / math.prod(shape)
    with mrcfile.mmap(path, "r+") as file:
        file.header.dmin, file.header.dmax, file.header.dmean = low, high, mean
        file.header.rms = math.sqrt(max(square - mean**2, 0))


_WRITERS = {
    ".mrc": _mrc,
    ".npy": _npy,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".nii": _nifti,
    ".nii.gz": _nifti,
    "": _folder,
}


@contextmanager
def image_writer(path: Path, grid: Grid, bits: SixteenBits | None = None) -> Iterator[Write]:
    """A path with none of the known endings is a folder."""
    writer: Any = dicom_series if is_dicom_folder(path) else _WRITERS[ending(path)]
    with (replacing if ending(path) else replacing_folder)(path) as partial:
        if bits is None:
            with writer(partial, grid) as write:
                yield write
        elif bits.window:
            with writer(partial, grid._replace(window=bits.window)) as write:
                yield lambda first, slab: write(first, bits.integers(slab))
        else:
            spool = Spool(partial.parent)
            with spool.file:
                yield spool.add
                bits.window = spool.window()
                with writer(partial, grid._replace(window=bits.window)) as write:
                    for number, image in enumerate(spool):
                        write(number, bits.integers(image))
