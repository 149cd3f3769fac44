"""Files that hold scans along an orbit. None of it uses lpd."""

import struct
from pathlib import Path

import numpy as np
import pydicom
import tifffile
from orbits import WHITE


def write_frames(data, name="views/p_{:04}.tif"):
    Path(name).parent.mkdir(exist_ok=True)
    for number, frame in enumerate(data.swapaxes(0, 1), 1):
        tifffile.imwrite(name.format(number), np.rint(WHITE * np.exp(-frame)).astype("u2"))


def write_ct_pd(folder, frames, angles, heights, spots, central, sizes, changes=None):
    """Mayo's format, from `frames` of `(columns, rows)`. A change to None drops a tag.

    `sizes` are the source's distance from the axis and the detector, and both pitches.
    """

    def floats(*values):
        return struct.pack(f"<{len(values)}f", *values)

    Path(folder).mkdir()
    for number, (frame, angle, z, spot) in enumerate(
        zip(frames, angles, heights, spots, strict=True)
    ):
        file, (columns, rows) = pydicom.Dataset(), frame.shape
        file.SOPClassUID, file.SOPInstanceUID = pydicom.uid.CTImageStorage, f"2.25.{number + 1}"
        file.InstanceNumber, file.RescaleSlope, file.RescaleIntercept = number + 1, 2e-4, -0.5
        stored = np.rint((frame + 0.5) / 2e-4).astype("u2")
        file.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
        tags = {
            0x70291002: floats(sizes[2]),
            0x70291006: floats(sizes[3]),
            0x7029100B: b"CYLINDRICAL ",
            0x70291010: struct.pack("<H", rows),
            0x70291011: struct.pack("<H", columns),
            0x70311001: floats(angle % (2 * np.pi)),
            0x70311002: floats(z),
            0x70311003: floats(sizes[0]),
            0x70311031: floats(sizes[1]),
            0x70311033: floats(central, (rows + 1) / 2),
            0x7033100B: floats(spot[0]),
            0x7033100C: floats(spot[1]),
            0x7033100D: floats(spot[2]),
            0x7033100E: b"FFSXYZ",
            0x70411001: b"0.02",
        }
        for tag, value in (tags | (changes or {})).items():
            if value is not None:
                file.add_new(tag & 0xFFFF0000 | 0x10, "LO", "CT IMG ACQUISITION")
                file.add_new(tag, "UN", value)
        file.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        # Named against their order, which only InstanceNumber tells.
        file.save_as(f"{folder}/{99999 - number}.dcm", enforce_file_format=True)
