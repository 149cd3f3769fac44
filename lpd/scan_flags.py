"""The flags that describe a scan, for `lpd reconstruct` and `lpd inspect`."""

import argparse
import re
import sys
from itertools import compress, pairwise
from pathlib import Path
from typing import Any

from lpd.cli import Parser
from lpd.ct.scans.options import CHOICES

INPUT_HELP = (
    "a Nikon, Waygate, SkyScan or Zeiss folder or file; HDF5, NeXus, MRC, TIFF, MATLAB, .npy or "
    ".npz; or a folder or quoted glob of images or of Mayo's DICOM-CT-PD"
)
MOST_USED = "the flags that most scans need, if any"


def add_scan_flags(parser: Parser) -> None:
    add = parser.group(MOST_USED)
    add("--angles", help="FIRST:LAST, a text, CSV or .npy file, or a count of midpoints")
    add("--flats", action="append", metavar="PATH", help="open-beam images: a file, folder or glob")
    add("--darks", action="append", metavar="PATH", help="the same, without the beam")
    add("--detector-spacing", type=float, metavar="MM", help="from one cell to the next")
    add("--axis", metavar="COLUMN", help="the rotation axis's column, from 0, or auto")
    add("--slices", metavar="START:STOP", help="only these, for a quick look")
    add("--rings", action="store_true", help="remove stripes, which become rings")

    add = parser.group("to read the files")
    add("--key", help="the array's name, in a file that holds several")
    add("--layout", help="axis order, with s slice, a angle, d detector: ad, da, sad, asd")
    add("--raw", metavar="WxH[:TYPE[:HEADER]]", help="of raw frames, as in 2048x1536:uint16")
    add("--input", choices=CHOICES["input"], help="what the values are")
    add("--photons", type=float, metavar="N", help="counts per cell in the open beam")

    add = parser.group("to describe the scanner (flags count first, then --geometry, INPUT, model)")
    add("--geometry", type=Path, metavar="FILE", help="YAML, ASTRA's vectors or RTK's XML")
    add("--beam", choices=CHOICES["beam"], type=str.lower)
    add("--angle-unit", choices=CHOICES["angle_unit"], type=str.lower)
    add("--source-distance", type=float, metavar="MM", help="from the rotation axis")
    add("--detector-distance", type=float, metavar="MM", help="from the rotation axis")
    add("--source-detector-distance", type=float, metavar="MM", help="instead of one of those")
    add("--detector", choices=CHOICES["detector"], type=str.lower, help="a fan's or cone's")
    add("--row-spacing", type=float, metavar="MM", help="if it differs from the cells'")
    add("--feed", type=float, metavar="MM", help="a helix's rise a turn, towards the higher rows")
    add("--tilt", type=float, metavar="DEGREES", help="of the source towards the higher rows")

    add = parser.group("to align it")
    add("--detector-offset", type=float, metavar="MM", help="the same as --axis, as a shift")
    add("--row-offset", type=float, metavar="MM", help="of a cone's detector from the mid-plane")
    add(
        "--direction",
        choices=CHOICES["direction"],
        type=str.lower,
        help="reverse negates the angles",
    )
    add("--roll", metavar="DEGREES", type=str.lower, help="of the detector in its plane, or auto")
    add("--slant", type=float, metavar="DEGREES", help="of the higher cells away from the source")
    add("--shifts", metavar="FILE", help="of the detector in each view, as `rows cells`; or auto")

    add = parser.group("to remove artefacts")
    add(
        "--flux",
        choices=CHOICES["flux"],
        type=str.lower,
        help="level each view by its air, or never",
    )
    add("--hardening", metavar="C", type=str.lower, help="undo cupping by p + C p^2; auto; or off")
    add("--paganin", type=float, metavar="ALPHA", help="divide spectra by 1 + ALPHA k^2; in mm^2")
    add(
        "--metal",
        metavar="LEVEL",
        type=str.lower,
        help="distrust rays through more per mm; auto; or off",
    )
    add("--scatter", type=float, metavar="SHARE", help="take out an even haze; of the open beam")
    add("--as-stated", action="store_true", help="estimate and correct nothing, and never stop")
    add("--no-repair", action="store_true", help="keep stuck cells, bright spots and blank views")

    add = parser.group("to take a part, or a coarser grid")
    add("--size", type=int, metavar="N", help="the image has N x N pixels")
    add("--pixel-size", type=float, metavar="MM")
    add("--centre", metavar="X,Y[,Z]", help="of the result; x with its columns, y against its rows")
    add("--thickness", type=float, metavar="MM", help="of a plate that is wider than the view")
    add("--crop", metavar="ROWS,CELLS", help="of the detector, as in 10:200,30:-30")
    add("--views", type=int, metavar="N", help="keep N evenly spread views")
    add("--view-range", metavar="FIRST:STOP", help="only these views, as of a time series")
    add("--bin", type=int, metavar="N", help="average every N detector cells")
    add("--bin-rows", type=int, metavar="N", help="average every N rows of a stack")


def with_flags(words: list[str], flags: str) -> list[str]:
    """The command's words, with these flags in place of any that they replace."""
    new = _with_negatives_joined(flags.split())
    names = {word.partition("=")[0] for word in new if word.startswith("--")}
    names |= {"--angle-unit"} if "--angles" in names else set()
    names |= {"--detector-offset"} if "--axis" in names else set()
    old = _with_negatives_joined(words)
    is_kept = [
        word.partition("=")[0] not in names and before not in names
        for before, word in pairwise(["", *old])
    ]
    return [*compress(old, is_kept), *new]


def parsed(parser: argparse.ArgumentParser) -> dict[str, Any]:
    """The arguments that were given."""
    arguments = vars(parser.parse_args(_with_negatives_joined(sys.argv[1:])))
    return {key: value for key, value in arguments.items() if value is not None}


def _with_negatives_joined(words: list[str]) -> list[str]:
    """argparse would take -90:89 or -1e-3 for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", word):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined
