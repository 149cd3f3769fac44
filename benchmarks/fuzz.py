"""Feeds damaged text to the parsers that lpd wrote itself: python fuzz.py [ROUNDS].

Each must give a result or an LpdError, within the limits of time and memory.
"""

import random
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from lpd.common.errors import LpdError
from lpd.ct.geometry_files.angles_file import read_angles
from lpd.ct.geometry_files.geometry_file import read_geometry, read_geometry_values
from lpd.ct.geometry_files.shifts_file import read_shifts
from lpd.ct.scans.readers import mdoc, scanners
from lpd.io.reading.raw_frames import RawFormat
from lpd.sample import SAMPLES, settings

_MAX_SECONDS, _MAX_BYTES = 5, 8 * 2**30
_PIECES = (
    *'1 \t\n,;."[]{}-+e:=#%&*\0',
    "1e999",
    "nan",
    "-0",
    "1 ",
    "1,",
    "a ",
    "deg",
    "\u0661",
    "\r\n",
)


class Parser(NamedTuple):
    file: str
    read: Callable[[Path], Any]
    samples: list[str]


PARSERS = {
    "angles": Parser(
        "angles.txt",
        read_angles,
        ["0\n1.5\n3\n", "view;angle (deg)\n1;0,5\n2;1,5\n", "Proj\n1: 0.0\n2: 3.5\n", "[0, 1, 2]"],
    ),
    "shifts": Parser(
        "shifts.csv", lambda path: read_shifts(path, 2), ["x,y\n1,2\n3,4\n", "0 1.5 2\n1 3 4\n"]
    ),
    "geometry": Parser(
        "scan.yaml",
        read_geometry,
        [
            "beam: parallel\nimage_shape: [8, 8]\npixel_size: 1\nangles: [0, 45, 90]\n"
            "detector_count: 9\ndetector_spacing: 1\n",
            "beam: parallel\nimage_shape: 8\npixel_size: 1\nangles: 4\narc: 90\n"
            "detector_count: 9\ndetector_spacing: 1\n",
        ],
    ),
    "vectors": Parser(
        "scan.geom",
        read_geometry_values,
        ["# cone_vec\n0 -90 0 0 90 0 1 0 0 0 0 1\n90,0,0,-90,0,0,0,1.5,0,0,0,1.5\n"],
    ),
    "rtk": Parser(
        "scan.xml",
        read_geometry_values,
        [
            '<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<RTKThreeDCircularGeometry version="3">'
            "<SourceToIsocenterDistance>90</SourceToIsocenterDistance><SourceToDetectorDistance>"
            "180</SourceToDetectorDistance><Projection><GantryAngle>0</GantryAngle><Matrix>-180 0 "
            "0 0 0 -180 0 0 0 0 1 -90</Matrix></Projection></RTKThreeDCircularGeometry>"
        ],
    ),
    "nikon": Parser("scan.xtekct", scanners.find, [settings(SAMPLES["circle"])]),
    "mdoc": Parser("a.mdoc", mdoc.read_tilts, ["[ZValue = 0]\nTiltAngle = -3.0\n"]),
    "raw": Parser(
        "raw.txt", lambda path: RawFormat.parse(path.read_text("utf-8")), ["64x48:uint16-be:512"]
    ),
}


def mutated(rng: random.Random, samples: list[str]) -> str:
    text = rng.choice(samples)
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(text) + 1)
        stop = start + rng.choice([0, 0, 1, 5])
        piece = rng.choice([rng.choice(_PIECES), text[max(start - 6, 0) : start]])
        repeats = rng.choice([0, 1, 1, 1, 1, 3, 150, 30_000] if len(text) < 1000 else [1])
        text = text[:start] + piece * repeats + text[stop:]
    return text


def survives(name: str, text: str, folder: Path) -> str | None:
    """What went wrong, if anything did."""
    path = folder / PARSERS[name].file
    path.write_text(text, "utf-8")
    try:
        PARSERS[name].read(path)
    except LpdError:
        return None
    except Exception as error:
        return f"{name}: {error!r:.100} for {text!r:.200}"
    return None


def main(rounds: str = "2000") -> None:
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (_MAX_BYTES, _MAX_BYTES))
    rng, failures = random.Random(1), 0
    with tempfile.TemporaryDirectory() as folder:
        for name in list(PARSERS) * int(rounds):
            text, started = mutated(rng, PARSERS[name].samples), time.process_time()
            signal.alarm(20 * _MAX_SECONDS)  # A hang ends the process.
            problem = survives(name, text, Path(folder))
            if (seconds := time.process_time() - started) > _MAX_SECONDS:
                problem = f"{name}: {seconds:.0f} s for {text!r:.200}"
            if problem:
                failures += 1
                print(problem, flush=True)
    print(f"{failures} of {len(PARSERS) * int(rounds)} texts went wrong.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
