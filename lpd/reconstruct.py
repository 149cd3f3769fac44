"""python -m lpd.reconstruct INPUT OUTPUT: turns a measured scan into an image."""

import argparse
import os
import shlex
import sys
from pathlib import Path

from lpd.cli import Parser, plain_errors
from lpd.inference.request import Request
from lpd.io.names import output_path
from lpd.method_flags import add_method_flags, take_method_settings
from lpd.scan_flags import INPUT_HELP, add_scan_flags, parsed, take_scan_options


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        "reconstruct",
        "Reconstructs a scan, and adds a PNG preview, an HTML page and a JSON record.",
        epilog="Limits: 100,000 slices; 65,536 views or cells and 2^28 rays a slice; images of "
        "16384x16384; 8 GiB for .npz and MATLAB v5, which cannot be streamed.",
    )
    add = parser.add_argument
    add("source", metavar="INPUT", type=Path, help=INPUT_HELP)
    add(
        "output",
        metavar="OUTPUT",
        help=".tif, .npy, .h5, .nii, .nii.gz, .mrc, .zarr, NAME.dcm/ or FOLDER/",
    )
    add(
        "--model",
        help="general (the default); fbp, tv, sirt, cgls, pwls, pnp or dip; a shipped model; "
        "or a model.safetensors",
    )
    add("--check", action="store_true", help="test FBP, TV and the model on views left out")
    add(
        "--neighbours",
        action=argparse.BooleanOptionalAction,
        help="solve a stack in 3D (default: for a network that can, where the rows adjoin)",
    )
    add("--keep-detail", type=float, metavar="SHARE", help="give back 0 to 1 of what was removed")
    add(
        "--import",
        dest="imports",
        action="append",
        metavar="MODULE_OR_FILE",
        help="Python code that defines the model's own method",
    )
    add("--overwrite", action="store_true", help="replace OUTPUT if it exists")
    add("--bits", type=int, choices=[16, 32], help="write integers, or floats (the default)")
    add("--window", metavar="LOW:HIGH", help="what 16 bits span (default: the volume's range)")
    add("--water", type=_number_or_auto, metavar="MU", help="per mm, for Hounsfield units; or auto")
    add("--device", choices=["auto", "cpu", "cuda"])
    add("--operator", help="the projector: auto (the default), native, astra or tomosipo")
    add("--memory", type=float, metavar="GB", help="what a slab may take (a cone's: up to 10)")
    add("--scheduler", metavar="ADDRESS", help="spread the slabs over this Dask cluster")
    add("--save-geometry", type=Path, metavar="YAML", help="write it for lpd.run's geometry.file")
    add_scan_flags(parser)

    add = parser.add_argument_group("models trained for one geometry").add_argument
    add("--mu", type=float, help="the attenuation per mm that the model should see as 1")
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
        given = parsed(_parser())
        given["settings"] = take_method_settings(given)
        scan, given["output"] = take_scan_options(given), output_path(given["output"])
        if given.get("water") == "auto":
            given |= {"water": None, "reads_water": True}
        request = Request(
            **given, scan=scan, command=shlex.join(["lpd", "reconstruct", *sys.argv[1:]])
        )
        from lpd.inference.pipeline import reconstruct

        *others, last = reconstruct(request)
        print(f"Wrote {', '.join(map(str, others))} and {last}")


if __name__ == "__main__":
    main()
