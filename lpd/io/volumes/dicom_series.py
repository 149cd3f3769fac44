"""A volume as a DICOM series of CT images, a file a slice."""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import numpy as np

from lpd import __version__
from lpd.common.array_type import Array
from lpd.io.volumes.grid import Grid
from lpd.io.volumes.slice_folder import slice_name

HALF_RANGE = 2**15  # The files hold 16-bit levels less this, as signed numbers.
# Each stored number is then its own value in HU.
HOUNSFIELD_WINDOW = -HALF_RANGE, HALF_RANGE - 1
# The standard wants these present, though nothing is known of them.
_UNKNOWN = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition", "KVP"),
    *("ReferringPhysicianName", "StudyID", "AccessionNumber", "AcquisitionNumber"),
    *("PositionReferenceIndicator", "Manufacturer", "Laterality"),
)


@contextmanager
def dicom_series(folder: Path, grid: Grid) -> Iterator[Callable[[int, Array], None]]:
    """Yields a writer of 16-bit slabs. Columns run to the patient's left, rows to the back."""
    from lpd.io.reading.dicom_library import pydicom

    count = math.prod(grid.shape[:-2])
    slope, lowest = grid.scaling
    image, now = pydicom.Dataset(), datetime.now()
    for keyword in _UNKNOWN:
        setattr(image, keyword, None)
    image.SOPClassUID, image.Modality = pydicom.uid.CTImageStorage, "CT"
    image.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
    for keyword in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"):
        setattr(image, keyword, pydicom.uid.generate_uid(None))
    image.StudyDate, image.StudyTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    image.SeriesNumber, image.SeriesDescription = 1, "lpd: not for clinical use"
    image.SoftwareVersions = f"lpd {__version__}"
    image.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    image.PixelSpacing = [_decimal(grid.pixel_size)] * 2
    image.SliceThickness = _decimal(grid.slice_spacing)
    image.RescaleSlope = _decimal(slope)
    image.RescaleIntercept = _decimal(lowest + HALF_RANGE * slope)
    image.RescaleType = "HU" if grid.unit == "HU" else "US"

    def write(first: int, slab: Array) -> None:
        for number, values in enumerate(slab, first):
            signed = (values.astype(np.int32) - HALF_RANGE).astype("<i2")
            image.set_pixel_data(signed, "MONOCHROME2", 16)  # It also gives the slice its own UID.
            image.InstanceNumber = number + 1
            corner = grid.to_lps[:3] @ [0, 0, number, 1]
            image.ImagePositionPatient = [_decimal(each + 0.0) for each in corner]
            with (folder / slice_name(number, count, ".dcm")).open("wb") as file:
                image.save_as(file, enforce_file_format=True)
                file.flush()
                os.fsync(file.fileno())

    yield write


def _decimal(value: float) -> str:
    """DICOM's decimal strings have at most 16 characters."""
    return f"{value:.9g}"
