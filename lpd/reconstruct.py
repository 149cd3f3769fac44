"""python -m lpd.reconstruct INPUT OUTPUT: turns a measured scan into an image."""

import argparse
import os
import sys
from pathlib import Path

from lpd.cli import Parser, plain_errors, quick_imports
from lpd.common.errors import LpdError
from lpd.common.quoting import command_line
from lpd.ct.inference.request import Request
from lpd.ct.scans.notes import Refusal
from lpd.ct.scans.options import MOST_USED
from lpd.method_flags import add_method_flags
from lpd.scan_flags import INPUT_HELP, add_scan_flags, parsed, with_flags

_DESCRIPTION = """\
Reconstructs a scan, and adds a PNG preview, an HTML page and a JSON record.
A scanner's own folder needs no flags. `lpd inspect INPUT` shows what is read.

examples:
  lpd reconstruct scan volume.tif
  lpd reconstruct "views/*.tif" volume.zarr --flats flats --angles 0:179.5 \\
      --detector-spacing 0.02 --axis auto --model fbp"""
_LIMITS = """\
limits: 100,000 slices; 65,536 views or cells and 2^28 rays a slice; images of
16384x16384; 8 GiB for .npz and MATLAB v5, which cannot be streamed."""


def _parser() -> Parser:
    parser = Parser("reconstruct", _DESCRIPTION, _LIMITS)
    parser.usage = "lpd reconstruct INPUT OUTPUT [FLAGS]"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.add_argument("source", metavar="INPUT", help=INPUT_HELP)
    parser.add_argument(
        "output",
        metavar="OUTPUT",
        help=".tif, .npy, .h5, .nii, .nii.gz, .mrc, .zarr, NAME.dcm/ or FOLDER/",
    )
    add = parser.group(MOST_USED)
    add(
        "--model",
        help="general (the default); fbp, tv, sirt, cgls, pwls, pnp or dip; a shipped model; "
        "or a model.safetensors",
    )
    add("--overwrite", action="store_true", help="replace OUTPUT if it exists")
    add_scan_flags(parser)

    add = parser.group("to judge and adjust the result")
    add("--check", action="store_true", help="test FBP, TV and the model on views left out")
    add("--keep-detail", type=float, metavar="SHARE", help="give back 0 to 1 of what was removed")
    add(
        "--neighbours",
        action=argparse.BooleanOptionalAction,
        help="solve a stack in 3D (default: for a network that can, where the rows adjoin)",
    )

    add = parser.group("to choose the output's values")
    add("--bits", type=int, choices=[16, 32], help="write integers, or floats (the default)")
    add("--window", metavar="LOW:HIGH", help="what 16 bits span (default: the volume's range)")
    add("--water", type=_number_or_auto, metavar="MU", help="per mm, for Hounsfield units; or auto")
    add("--mirror", action="store_true", help="the other handedness, in NIfTI, DICOM or MRC")

    add = parser.group("to say where it runs")
    add("--device", choices=["auto", "cpu", "cuda"])
    add("--operator", help="the projector: auto (the default), native, triton, astra or tomosipo")
    add("--memory", type=float, metavar="GB", help="what a slab may take (a cone's: up to 10)")
    add("--scheduler", metavar="ADDRESS", help="spread the slabs over this Dask cluster")

    add = parser.group("to train and use a model of your own")
    add("--save-geometry", type=Path, metavar="YAML", help="write it for lpd.run's geometry.file")
    add(
        "--import",
        dest="imports",
        action="append",
        metavar="MODULE_OR_FILE",
        help="Python code that defines the model's own method",
    )
    add("--any-range", action="store_true", help="accept data far from the model's training data")
    add("--any-geometry", action="store_true", help="accept a geometry other than the model's")

    add_method_flags(parser)
    return parser


def _number_or_auto(text: str) -> float | str:
    try:
        return "auto" if text.lower() == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor auto") from None


def main() -> None:
    # Torch reads this once. Without huge pages, a third of a large job's time is page faults.
    if Path("/sys/kernel/mm/transparent_hugepage").is_dir():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    with plain_errors():
        flags = parsed(_parser())
        command = command_line(["lpd", "reconstruct", *sys.argv[1:]])
        request = Request.from_flags(flags.pop("source"), flags.pop("output"), flags, command)
        with quick_imports():
            from lpd.ct.inference.pipeline import reconstruct

        try:
            written = reconstruct(request)
        except Refusal as refusal:
            if not refusal.flags:
                raise
            words = ["lpd", "reconstruct", *with_flags(sys.argv[1:], refusal.flags)]
            raise LpdError(f"{refusal} Otherwise, run:\n{command_line(words)}") from refusal
        print(f"Wrote {written.output}, {written.preview}, {written.page} and {written.record}")


if __name__ == "__main__":
    main()
