"""python -m lpd.reconstruct INPUT OUTPUT: turns a measured scan into an image."""

import argparse
import dataclasses
import re
import shlex
import sys
from pathlib import Path

from lpd.cli import Parser, plain_errors
from lpd.inference.request import Request
from lpd.scans.options import CHOICES, ScanOptions


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        "reconstruct",
        "Reconstructs a scan, and adds a PNG preview and a JSON record.",
        epilog="Limits: 100,000 slices; 65,536 views or cells and 2^28 rays a slice; images of "
        "16384x16384; 8 GiB for .npz and MATLAB v5, which cannot be streamed.",
    )
    add = parser.add_argument
    add(
        "source",
        metavar="INPUT",
        type=Path,
        help="HDF5, NeXus, TIFF, MATLAB, .npy or .npz; or a folder or quoted glob of images",
    )
    add("output", metavar="OUTPUT", type=Path, help=".npy, .tif, .h5, .nii, .nii.gz or .zarr")
    add("--model", help="general (the default), fbp, tv, a shipped model or a model.safetensors")
    add("--check", action="store_true", help="test FBP, TV and the model on views left out")
    add("--overwrite", action="store_true", help="replace OUTPUT if it exists")
    add("--device", choices=["auto", "cpu", "cuda"])
    add("--scheduler", metavar="ADDRESS", help="spread the slabs over this Dask cluster")

    add = parser.add_argument_group("geometry, in mm (flags, then YAML, file, model)").add_argument
    add("--size", type=int, metavar="N", help="the image has N x N pixels")
    add("--pixel-size", type=float, metavar="MM")
    add("--geometry", type=Path, metavar="YAML", help="a geometry file")
    add("--beam", choices=CHOICES["beam"], type=str.lower)
    add("--angles", help="FIRST:LAST, a text, CSV or .npy file, or a count of midpoints")
    add("--angle-unit", choices=CHOICES["angle_unit"], type=str.lower)
    add("--detector", choices=CHOICES["detector"], type=str.lower, help="a fan's shape")
    add("--detector-spacing", type=float, metavar="MM")
    add("--row-spacing", type=float, metavar="MM", help="if it differs from the cells'")
    add("--row-offset", type=float, metavar="MM", help="of a cone's detector from the mid-plane")
    add("--source-distance", type=float, metavar="MM", help="from the rotation axis")
    add("--detector-distance", type=float, metavar="MM", help="from the rotation axis")
    add("--axis", metavar="COLUMN", help="the rotation axis's column, from 0, or auto")
    add("--detector-offset", type=float, metavar="MM", help="the same, as a shift")
    add("--save-geometry", type=Path, metavar="YAML", help="write it for lpd.run's geometry.file")

    add = parser.add_argument_group("data").add_argument
    add("--flats", action="append", metavar="PATH", help="open-beam images: a file, folder or glob")
    add("--darks", action="append", metavar="PATH", help="the same, without the beam")
    add("--rings", action="store_true", help="remove stripes, which become rings")
    add("--no-repair", action="store_true", help="keep stuck cells, bright spots and blank views")
    add("--key", help="the array's name, in a file that holds several")
    add("--layout", help="axis order, with s slice, a angle, d detector: ad, da, sad, asd")
    add("--input", choices=CHOICES["input"])
    add("--photons", type=float, metavar="N", help="counts per cell in the open beam")
    add("--slices", metavar="START:STOP", help="only these slices of a stack")
    add("--views", type=int, metavar="N", help="keep N evenly spread views")
    add("--bin", type=int, metavar="N", help="average every N detector cells")

    add = parser.add_argument_group("models trained for one geometry").add_argument
    add("--mu", type=float, help="the attenuation per mm that the model should see as 1")
    add("--any-range", action="store_true", help="accept data far from the model's training data")
    add("--any-geometry", action="store_true", help="accept a geometry other than the model's")

    add = parser.add_argument_group("fbp and tv").add_argument
    add("--filter", help="ramp, shepp-logan, cosine, hamming or hann (the default)")
    add("--cutoff", type=float, help="FBP's highest frequency over Nyquist (default: 1)")
    add("--weight", type=float, help="TV's weight (default: chosen on views left out)")
    add("--iterations", type=int, help="TV's iterations (default: 1000)")
    return parser


def _with_negatives_joined(words: list[str]) -> list[str]:
    """argparse would take -90:89 or -1e-3 for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", word):
            word = f"{joined.pop()}={word}"
        joined.append(word)
    return joined


def main() -> None:
    parsed = vars(_parser().parse_args(_with_negatives_joined(sys.argv[1:])))
    given = {key: value for key, value in parsed.items() if value is not None}
    with plain_errors():
        names = [field.name for field in dataclasses.fields(ScanOptions)]
        scan = ScanOptions(**{name: given.pop(name) for name in names if name in given})
        request = Request(
            **given, scan=scan, command=shlex.join(["lpd", "reconstruct", *sys.argv[1:]])
        )
        from lpd.inference.pipeline import reconstruct

        *others, last = reconstruct(request)
        print(f"Wrote {', '.join(map(str, others))} and {last}")


if __name__ == "__main__":
    main()
