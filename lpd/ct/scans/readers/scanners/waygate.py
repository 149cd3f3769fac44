"""Waygate (GE phoenix): NAME.pca beside NAME00001.tif, with angles in NAME.pcp."""

from pathlib import Path

from lpd.ct.scans.readers.scanners.setup import MOST, Setup, file_named, tilt_notes
from lpd.io.reading.settings_file import SettingsFile


def read(path: Path, file: SettingsFile) -> Setup:
    source, detector = file.positive("Geometry/FOD"), file.positive("Geometry/FDD")
    # PixelsizeX is the panel's own, whatever the binning.
    voxel = file.positive("Geometry/VoxelSizeX")
    pitch = voxel * detector / source
    row_pitch = file.positive("Geometry/VoxelSizeY", voxel) * detector / source
    views = file.count("CT/NumberImages", MOST)
    rows, columns = file.count("Image/DimY", MOST), file.count("Image/DimX", MOST)
    is_moving = file.number("Trajectory/Active", 0) or file.number("HelixScan/Active", 0)
    middle_row, middle_column = (rows - 1) / 2, (columns - 1) / 2
    axis = file.number("Geometry/cx", middle_column) + file.number("Geometry/CalibValue", 0)
    return Setup(
        path,
        "Waygate",
        source_distance=source,
        source_detector_distance=detector,
        rows=rows,
        columns=columns,
        row_spacing=row_pitch,
        column_spacing=pitch,
        views=views,
        first_angle=0.0,
        step=file.number("CT/RotationSector") / views,
        prefix=path.stem,
        first_number=1,
        angle_table=file_named(path.parent, f"{path.stem}.pcp"),
        white_level=file.number("Image/FreeRay", 0),
        axis_shift=(axis - middle_column) * pitch,
        row_offset=(middle_row - file.number("Geometry/cy", middle_row)) * row_pitch,
        roll=file.number("Geometry/DetectorRot", 0),
        trajectory="a helix or a path of its own" if is_moving else "",
        notes=tilt_notes(file.number("Geometry/Tilt", 0)),
    )
