"""Frames in the formats of detectors and beamlines: EDF, DICOM, FITS, and an HDF5 file a frame.

No file of one frame stays open, since a scan may be thousands of them.
"""

import logging
import math
import warnings
import weakref
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.errors import LpdError
from lpd.io.reading.arrays import require_numbers
from lpd.io.reading.containers import open_arrays
from lpd.io.reading.hdf5 import BrokenLink
from lpd.io.reading.limits import check_loadable

_CT_PD_TAG = 0x70311001  # the angle of a view in Mayo's DICOM-CT-PD


class EdfFrames:
    reads_whole_frames = True
    _stack: Any = None

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._opened() as file:
            first = file.get_frame(0)
            self.dtype = np.dtype(first.dtype)
            count = file.nframes
            self.shape = (count, *first.shape) if count > 1 else tuple(first.shape)
            if file.incomplete_file:
                raise LpdError("it is cut short. Copy it again")
        require_numbers(self.dtype)
        check_loadable(self.shape[-2:], self.dtype.itemsize)

    def __getitem__(self, index: Any) -> Any:
        if len(self.shape) == 2:
            with self._opened() as file:
                return file.data[index]
        if self._stack is None:  # Opening reads every frame's header.
            self._stack = self._opened()
            weakref.finalize(self, self._stack.close)
        frame = self._stack.get_frame(index[0])
        values, frame.data = frame.data[index[1:]], None  # It would keep them all.
        return values

    def _opened(self) -> Any:
        from fabio.edfimage import EdfImage

        logging.getLogger("fabio").setLevel(logging.CRITICAL)  # It logs damage that we report.
        return EdfImage().read(str(self.path))


class DicomFrames:
    reads_whole_frames = True

    def __init__(self, path: Path) -> None:
        self.path = path
        from lpd.io.reading.dicom_library import pydicom

        # It warns of every untidy header, quoting values that may name a patient.
        warnings.filterwarnings("ignore", module="pydicom")
        header = pydicom.dcmread(path, stop_before_pixels=True)
        if _CT_PD_TAG in header:
            raise LpdError("it is a view in DICOM-CT-PD. Give a folder that holds only those")
        is_axial = "AXIAL" in header.get("ImageType", "") and "ImagePositionPatient" in header
        if header.get("Modality") == "CT" and is_axial:
            raise LpdError("it is a reconstructed CT slice, not a view. lpd prepare takes those")
        if header.get("SamplesPerPixel", 1) != 1:
            raise LpdError("it is a colour picture. Save the values as grey")
        count = int(header.get("NumberOfFrames") or 1)
        size = (header.Rows, header.Columns)
        self.shape = (count, *size) if count > 1 else size
        check_loadable(self.shape, 4)
        self.number = int(header.get("InstanceNumber") or 0)
        self._slope = float(header.get("RescaleSlope") or 1)
        self._intercept = float(header.get("RescaleIntercept") or 0)
        self.dtype = np.dtype(np.float32)

    def __getitem__(self, index: Any) -> Any:
        from lpd.io.reading.dicom_library import pydicom

        page, place = (index[0], index[1:]) if len(self.shape) == 3 else (None, index)
        stored = pydicom.pixels.pixel_array(self.path, index=page)[place]
        return stored * np.float32(self._slope) + np.float32(self._intercept)


class FitsFrames:
    """The file's first image or stack, with its rows as they are stored."""

    reads_whole_frames = True
    dtype = np.dtype(np.float32)

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._opened() as parts:
            images = [n for n, part in enumerate(parts) if part.is_image and len(part.shape) >= 2]
            if not images:
                raise LpdError("it holds no image")
            self._part, self.shape = images[0], parts[images[0]].shape

    def __getitem__(self, index: Any) -> Any:
        with self._opened() as parts:
            return np.array(parts[self._part].section[index], np.float32)

    def _opened(self) -> Any:
        from astropy.io import fits

        return fits.open(self.path, memmap=False)


class Hdf5Frames:
    """The file's one image or stack; or the one that `key` names."""

    reads_whole_frames = True

    def __init__(self, path: Path, key: str | None) -> None:
        self.path = path
        with ExitStack() as files:
            arrays = open_arrays(path, files)
            self.name = key.strip("/") if key else _only_image(arrays)
            if self.name not in arrays:
                raise LpdError(f"--key {key} is not in it")
            self.shape, self.dtype = arrays[self.name].shape, arrays[self.name].dtype
        require_numbers(self.dtype)

    def __getitem__(self, index: Any) -> Any:
        with ExitStack() as files:
            return open_arrays(self.path, files)[self.name][index]


def _only_image(arrays: dict[str, Any]) -> str:
    sound = {name: array for name, array in arrays.items() if not isinstance(array, BrokenLink)}
    images = [name for name, a in sound.items() if a.ndim >= 2 and math.prod(a.shape[-2:]) > 16]
    named = [name for name in images if name.rpartition("/")[2].lower() == "data"]
    for candidates in (images, named):
        if len({getattr(sound[name], "id", name) for name in candidates}) == 1:  # Links share one.
            return candidates[0]
    raise LpdError(f"it holds {', '.join(images[:20]) or 'no image'}. Name the frame with --key")
