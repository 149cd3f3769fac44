"""python -m lpd.sample DIR: writes a simulated laboratory scan, as a Nikon scanner would."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile

from lpd.cli import Parser, plain_errors
from lpd.common.array_type import Array
from lpd.common.atomic import write_text
from lpd.common.errors import LpdError
from lpd.common.quoting import command_line
from lpd.common.text_table import printable
from lpd.ct.geometry.circular import Gantry, helix_heights
from lpd.ct.geometry.orbit import centred, unit

VIEWS, ROWS, COLUMNS = 90, 64, 96  # views in a turn
SOURCE, SOURCE_TO_DETECTOR, PITCH = 100.0, 400.0, 0.8  # mm
AXIS = 50.2  # the column that the rotation axis falls on; the file claims the middle
PHOTONS, DARK_LEVEL = 1500, 100  # counts in a pixel


class Sample(NamedTuple):
    what: str
    ellipsoids: Callable[[], Array]
    rows: int = ROWS
    turns: int = 1
    feed: float = 0.0
    tilt: float = 0.0

    @property
    def flags(self) -> list[str]:
        return ["--feed", f"{self.feed:g}"] if self.feed else []

    @property
    def section(self) -> str:
        return "XTekHelixCT" if self.feed else "XTekCT"


def settings(sample: Sample) -> str:
    orbit = {"Pitch": sample.feed, "ObjectTilt": sample.tilt}
    further = "".join(f"{key}={value}\n" for key, value in orbit.items() if value)
    return f"""[{sample.section}]
Name=simulated
InputSeparator=_
SrcToObject={SOURCE}
SrcToDetector={SOURCE_TO_DETECTOR}
DetectorPixelsX={COLUMNS}
DetectorPixelsY={sample.rows}
DetectorPixelSizeX={PITCH}
DetectorPixelSizeY={PITCH}
CentreOfRotationTop=0.0
CentreOfRotationBottom=0.0
WhiteLevel={PHOTONS}
Projections={VIEWS * sample.turns}
InitialAngle=0.0
AngularStep={360 / VIEWS}
Units=mm
{further}[Origin]
Note=Simulated by lpd sample. No scanner took these frames.
"""


def _readme(sample: Sample) -> str:
    flags = "".join(f" {word}" for word in sample.flags)
    return f"""This scan is simulated, by `lpd sample`. No scanner took it.

The object is {sample.what}. The flaws are usual ones:

- only {VIEWS} views a turn, with the noise of {PHOTONS} photons a pixel
- the rotation axis at column {AXIS}, though the scanner's file says the middle
- an uneven beam, pixels of uneven gain and a dark level, which flats/ and darks/ record
- three dead pixels, and bright spots from stray photons

    lpd inspect THIS_FOLDER --output scan.html{flags}
    lpd reconstruct THIS_FOLDER volume.tif{flags}
"""


def ellipsoids() -> Array:
    """A row each: the attenuation that it adds per mm, its centre (x, y, z) and its half axes."""
    rows = [[0.09, 0, 0, 0, 8, 7.2, 5.6], [-0.05, 0, 0, 0, 7.2, 6.4, 4.9]]  # shell and flesh
    for turn in np.arange(7) * 2 * np.pi / 7:
        centre = [4.4 * np.cos(turn), 3.9 * np.sin(turn), 0.7 * np.sin(3 * turn)]
        rows += [[0.035, *centre, 1.3, 1.3, 2], [0.04, *centre, 0.5, 0.5, 1]]  # seed and germ
    rng = np.random.default_rng(0)
    for z in np.linspace(-4, 4, 13):
        turn = 3.6 * z + 0.5
        radius = rng.uniform(0.3, 0.55)
        rows += [[-0.04, 1.5 * np.cos(turn), 1.5 * np.sin(turn), z, *[radius] * 3]]  # pore
    return np.array(rows)


def _board() -> Array:
    rows = [[0.03, 0, 0, 0, 8, 8, 1.6]]
    for x, y in itertools.product(np.linspace(-4, 4, 5), repeat=2):
        z = 0.6 if round(x + y) % 4 else -0.6
        rows.append([0.25, x, y, z, 0.55, 0.55, 0.55])  # a ball of solder
        if x == y:
            rows.append([-0.25, x, y, z, 0.3, 0.3, 0.3])  # a void in it
    return np.array(rows)


SAMPLES = {
    "circle": Sample("a pod with seeds and pores, 16 mm wide", ellipsoids),
    "helix": Sample("a pod that is taller than the detector", ellipsoids, 24, turns=4, feed=4.0),
    "laminography": Sample("a board with solder balls, five of them hollow", _board, tilt=30.0),
}


def line_integrals(sample: Sample, angle: float, height: float) -> Array:
    """Exact ones, along 2x2 rays a pixel."""
    offset = 0.0, ((COLUMNS - 1) / 2 - AXIS) * PITCH
    detector = (2 * sample.rows, 2 * COLUMNS), (PITCH / 2, PITCH / 2), offset
    gantry = Gantry(*detector, SOURCE, SOURCE_TO_DETECTOR - SOURCE, np.radians(sample.tilt))
    view = gantry.turned(np.array([angle]), height)
    rays = view.cells() + centred(2 * sample.rows)[:, None, None] * view.row_steps - view.sources
    ray = np.moveaxis(unit(rays), -1, 0).copy()
    total = np.zeros(ray.shape[1:])
    for value, *numbers in sample.ellipsoids():
        start = (view.sources[0] - numbers[:3]) / numbers[3:]
        x, y, z = (part / half for part, half in zip(ray, numbers[3:], strict=True))
        speed = x**2 + y**2 + z**2
        nearing = x * start[0] + y * start[1] + z * start[2]
        total += 2 * value * np.sqrt((nearing**2 - speed * (start @ start - 1)).clip(0)) / speed
    return total


def write_sample(folder: Path, sample: Sample = SAMPLES["circle"]) -> None:
    rng = np.random.default_rng(0)
    rows = sample.rows
    y, x = np.ogrid[-1 : 1 : rows * 1j, -1 : 1 : COLUMNS * 1j]
    beam = PHOTONS * (1 - 0.08 * x**2 - 0.05 * y) * rng.normal(1, 0.02, (rows, COLUMNS))
    beam[np.array([20, 32, 41]) * rows // ROWS, [33, 61, 70]] = 0

    def save(name: str, photons: Array, exposures: int = 1) -> None:
        counts = rng.poisson(photons * exposures) / exposures
        counts += rng.normal(DARK_LEVEL, 2 / np.sqrt(exposures), beam.shape)
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(folder / name, np.rint(counts).astype("u2"), description="simulated")

    # The stage turns clockwise. On a circle, the last view repeats the first.
    count = VIEWS * sample.turns if sample.feed else VIEWS * sample.turns + 1
    angles = -2 * np.pi * np.arange(count) / VIEWS
    for number, view in enumerate(zip(angles, helix_heights(angles, sample.feed), strict=True), 1):
        passed = np.exp(-line_integrals(sample, *view))
        photons = beam * passed.reshape(rows, 2, COLUMNS, 2).mean((1, 3))
        photons[rng.integers(rows), rng.integers(COLUMNS)] += 5 * PHOTONS
        save(f"simulated_{number:04}.tif", photons)
    for number in range(1, 5):
        save(f"flats/flat_{number}.tif", beam, exposures=16)
        save(f"darks/dark_{number}.tif", 0 * beam, exposures=16)
    write_text(folder / "README.txt", _readme(sample))
    # Last, so that a folder that was cut short is not taken for a scan.
    file = folder / f"simulated.{sample.section.lower()}"
    write_text(file, settings(sample).replace("\n", "\r\n"))


def main() -> None:
    parser = Parser("sample", "Writes a small simulated cone-beam scan to try lpd on.")
    parser.add_argument("folder", metavar="DIR", type=Path, help="a new or empty folder")
    parser.add_argument("--orbit", choices=SAMPLES, default="circle", help="by default, a circle")
    given = parser.parse_args()
    folder = given.folder
    sample = SAMPLES[given.orbit]
    with plain_errors():
        if folder.is_file() or (folder.is_dir() and any(folder.iterdir())):
            raise LpdError(f"{folder} already exists, and is not empty. Choose another name.")
        write_sample(folder, sample)
    then = command_line(["lpd", "reconstruct", str(folder), "volume.tif", *sample.flags])
    views = VIEWS * sample.turns
    print(printable(f"Wrote a simulated scan of {views} views to {folder}. Next: {then}"))


if __name__ == "__main__":
    main()
