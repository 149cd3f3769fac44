"""python -m lpd.sample DIR: writes a simulated laboratory scan, as a Nikon scanner would."""

import shlex
from pathlib import Path

import numpy as np
import tifffile

from lpd.cli import Parser, plain_errors
from lpd.common.array_type import Array
from lpd.common.atomic import write_text
from lpd.common.errors import LpdError
from lpd.common.text_table import printable

VIEWS, ROWS, COLUMNS = 90, 64, 96
SOURCE, SOURCE_TO_DETECTOR, PITCH = 100.0, 400.0, 0.8  # mm
AXIS = 50.2  # the column that the rotation axis falls on; the file claims the middle
PHOTONS, DARK_LEVEL = 1500, 100  # counts in a pixel
_SETTINGS = f"""[XTekCT]
Name=simulated
InputSeparator=_
SrcToObject={SOURCE}
SrcToDetector={SOURCE_TO_DETECTOR}
DetectorPixelsX={COLUMNS}
DetectorPixelsY={ROWS}
DetectorPixelSizeX={PITCH}
DetectorPixelSizeY={PITCH}
CentreOfRotationTop=0.0
CentreOfRotationBottom=0.0
WhiteLevel={PHOTONS}
Projections={VIEWS}
InitialAngle=0.0
AngularStep={360 / VIEWS}
Units=mm
[Origin]
Note=Simulated by lpd sample. No scanner took these frames.
"""
_README = f"""This scan is simulated, by `lpd sample`. No scanner took it.

The object is a pod with seeds and pores, 16 mm wide. The flaws are usual ones:

- only {VIEWS} views, with the noise of {PHOTONS} photons a pixel
- the rotation axis at column {AXIS}, though the scanner's file says the middle
- an uneven beam, pixels of uneven gain and a dark level, which flats/ and darks/ record
- three dead pixels, and bright spots from stray photons

    lpd inspect THIS_FOLDER --output scan.html
    lpd reconstruct THIS_FOLDER volume.tif
"""


def ellipsoids() -> Array:
    """A row each: the attenuation that it adds per mm, its centre (x, y, z) and its half axes."""
    rows = [[0.09, 0, 0, 0, 8, 7.2, 5.6], [-0.05, 0, 0, 0, 7.2, 6.4, 4.9]]  # shell and flesh
    for turn in np.arange(7) * 2 * np.pi / 7:
        centre = [4.4 * np.cos(turn), 3.9 * np.sin(turn), 0.7 * np.sin(3 * turn)]
        rows += [[0.035, *centre, 1.3, 1.3, 2], [0.04, *centre, 0.5, 0.5, 1]]  # seed and germ
    rng = np.random.default_rng(0)
    for z in np.linspace(-4, 4, 13):
        turn, radius = 3.6 * z + 0.5, rng.uniform(0.3, 0.55)
        rows += [[-0.04, 1.5 * np.cos(turn), 1.5 * np.sin(turn), z, *[radius] * 3]]  # pore
    return np.array(rows)


def line_integrals(angle: float) -> Array:
    """Exact ones, along 2x2 rays a pixel."""
    u = ((np.arange(2 * COLUMNS) - 0.5) / 2 - AXIS) * PITCH
    v = (np.arange(2 * ROWS)[:, None] - ROWS + 0.5) / 2 * PITCH
    cos, sin, far = np.cos(angle), np.sin(angle), SOURCE_TO_DETECTOR
    source = np.array([SOURCE * sin, -SOURCE * cos, 0])
    ray = u * cos - far * sin, u * sin + far * cos, v
    total = np.zeros((2 * ROWS, 2 * COLUMNS))
    for value, *numbers in ellipsoids():
        start = (source - numbers[:3]) / numbers[3:]
        x, y, z = (part / half for part, half in zip(ray, numbers[3:], strict=True))
        speed, nearing = x**2 + y**2 + z**2, x * start[0] + y * start[1] + z * start[2]
        total += 2 * value * np.sqrt((nearing**2 - speed * (start @ start - 1)).clip(0)) / speed
    lengths: Array = total * np.sqrt(u**2 + v**2 + far**2)
    return lengths


def write_sample(folder: Path) -> None:
    rng = np.random.default_rng(0)
    y, x = np.ogrid[-1 : 1 : ROWS * 1j, -1 : 1 : COLUMNS * 1j]
    beam = PHOTONS * (1 - 0.08 * x**2 - 0.05 * y) * rng.normal(1, 0.02, (ROWS, COLUMNS))
    beam[[20, 32, 41], [33, 61, 70]] = 0

    def save(name: str, photons: Array, exposures: int = 1) -> None:
        counts = rng.poisson(photons * exposures) / exposures
        counts += rng.normal(DARK_LEVEL, 2 / np.sqrt(exposures), beam.shape)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, np.rint(counts).astype("u2"), description="simulated")

    for number in range(VIEWS + 1):  # The last one repeats the first. The stage turns clockwise.
        passed = np.exp(-line_integrals(-2 * np.pi * number / VIEWS))
        photons = beam * passed.reshape(ROWS, 2, COLUMNS, 2).mean((1, 3))
        photons[rng.integers(ROWS), rng.integers(COLUMNS)] += 5 * PHOTONS
        save(f"simulated_{number + 1:04}.tif", photons)
    for number in range(1, 5):
        save(f"flats/flat_{number}.tif", beam, exposures=16)
        save(f"darks/dark_{number}.tif", 0 * beam, exposures=16)
    write_text(folder / "README.txt", _README)
    # Last, so that a folder that was cut short is not taken for a scan.
    write_text(folder / "simulated.xtekct", _SETTINGS.replace("\n", "\r\n"))


def main() -> None:
    parser = Parser("sample", "Writes a small simulated cone-beam scan to try lpd on.")
    parser.add_argument("folder", metavar="DIR", type=Path, help="a new or empty folder")
    folder = parser.parse_args().folder
    with plain_errors():
        if folder.is_file() or (folder.is_dir() and any(folder.iterdir())):
            raise LpdError(f"{folder} already exists, and is not empty. Choose another name.")
        write_sample(folder)
    then = shlex.join(["lpd", "reconstruct", str(folder), "volume.tif"])
    print(printable(f"Wrote a simulated scan of {VIEWS} views to {folder}. Next: {then}"))


if __name__ == "__main__":
    main()
