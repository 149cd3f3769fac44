"""A tiny scan, as each maker's scanner writes it."""

import re
from pathlib import Path

import numpy as np
import tifffile

VIEWS, ROWS, COLUMNS = 12, 6, 8
# The keys are the makers'; the scanner is made up: 80.5 mm to the axis, 402.5 to a 0.25 mm pitch.
NIKON = """[XTekCT]
Name=part
InputSeparator=_
InputFolderName=
VoxelSizeX=0.1
SrcToObject=80.5
SrcToDetector=402.5
DetectorPixelsX=8
DetectorPixelsY=6
DetectorPixelSizeX=0.25
DetectorPixelSizeY=0.25
DetectorOffsetX=0.0
DetectorOffsetY=0.25
CentreOfRotationTop=0.125
CentreOfRotationBottom=0.125
WhiteLevel=60000.0
Projections=12
InitialAngle=0.0
AngularStep=30.0
Units=mm
[Xrays]
XraykV=160
"""
WAYGATE = """[Geometry]
FDD=402.50000000
FOD=80.50000000
VoxelSizeX=0.05000000
VoxelSizeY=0.05000000
CalibValue=-0.5
cx=4.50000000
cy=1.50000000
[CalibValue]
NumberImages=18
[CT]
NumberImages=12
RotationSector=360.00000000
[Image]
DimX=8
DimY=6
FreeRay=60000
[Detector]
PixelsizeX=0.12500000
"""
SKYSCAN = """[System]
Scanner=SkyScan1272
Camera Pixel Size (um)=   7.4
[Acquisition]
Data Directory=D:\\Müller\\100%
Filename Prefix=part
Number Of Files=   12
Number Of Rows=    6
Number Of Columns=    8
Camera binning=4x4
Optical Axis (line)=    4
Camera to Source (mm)=402.5
Object to Source (mm)=80.5
Image Pixel Size (um)=50.0
Reference Intensity=60000
Rotation Step (deg)=30.0
Use 360 Rotation=YES
Rotation Direction=CC
[File name convention]
Filename Prefix=part_rec
"""
MAKERS = {  # file, text, frames' names, first number, sense of rotation
    "nikon": ("part.xtekct", NIKON, "part_{:04}.tif", 1, -1),
    "waygate": ("part.pca", WAYGATE, "part{:05}.tif", 1, 1),
    "skyscan": ("part.log", SKYSCAN, "part{:08}.tif", 0, 1),
}


def write_scan(maker, count=VIEWS, names=None, folder="scan", **changes):
    """Frame i is filled with 1000 + i."""
    file, text, usual, first, _ = MAKERS[maker]
    for key, value in changes.items():
        text, found = re.subn(f"(?m)^({key.replace('_', ' ')}[^=\n]*)=.*", rf"\1={value}", text)
        assert found
    Path(folder).mkdir(exist_ok=True)
    Path(folder, file).write_text(text, "cp1252", newline="\r\n")
    for i in range(count):
        path = Path(folder, (names or usual).format(first + i))
        path.parent.mkdir(exist_ok=True)
        tifffile.imwrite(path, np.full((ROWS, COLUMNS), 1000 + i, "u2"))
    return Path(folder, file)
