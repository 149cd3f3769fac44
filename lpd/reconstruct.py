"""python -m lpd.reconstruct INPUT OUTPUT --model NAME: turns a sinogram file into an image."""

import argparse
from pathlib import Path

from lpd.atomic import refuse_to_overwrite
from lpd.cli import Parser, plain_errors
from lpd.errors import LpdError


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        "reconstruct",
        "Reconstructs a sinogram, or a stack of them, and adds a PNG preview.",
        epilog="Limits: 100,000 slices; 65,536 views or cells and 2^28 rays a slice; images of "
        "16384x16384; 8 GiB for .npz and MATLAB v5, which cannot be streamed.",
    )
    add = parser.add_argument
    add("source", metavar="INPUT", type=Path, help=".npy, .npz, TIFF, HDF5 or MATLAB")
    add("output", metavar="OUTPUT", type=Path, help=".npy, .tif, .h5, .nii or .nii.gz")
    add("--model", required=True, help="fbp, tv, a shipped model or a model.safetensors")
    add("--overwrite", action="store_true", help="replace OUTPUT if it exists")
    add("--device", choices=["auto", "cpu", "cuda"], default="auto")

    add = parser.add_argument_group("geometry, in mm (flags, then YAML, file, model)").add_argument
    add("--size", type=int, metavar="N", help="the image has N x N pixels")
    add("--pixel-size", type=float, metavar="MM")
    add("--geometry", type=Path, metavar="YAML", help="a geometry file")
    add("--beam", choices=["parallel", "fan"], type=str.lower)
    add("--angles", help="FIRST:LAST, a .npy file, or a count of midpoints of a whole scan")
    add("--angle-unit", choices=["degrees", "radians"], type=str.lower)
    add("--detector-spacing", type=float, metavar="MM")
    add("--source-distance", type=float, metavar="MM", help="from the rotation axis")
    add("--detector-distance", type=float, metavar="MM", help="from the rotation axis")
    add("--save-geometry", type=Path, metavar="YAML", help="write it for lpd.run's geometry.file")
    centre = parser.add_mutually_exclusive_group().add_argument
    centre("--axis", metavar="COLUMN", help="the rotation axis's column, from 0, or auto")
    centre("--detector-offset", type=float, metavar="MM", help="the same, as a shift")

    add = parser.add_argument_group("data").add_argument
    add("--key", help="the array's name, in a file that holds several")
    add("--layout", help="axis order, with s slice, a angle, d detector: ad, da, sad, asd")
    add("--input", choices=["line-integrals", "transmitted", "counts"])
    add("--photons", type=float, metavar="N", help="counts per cell in the open beam")
    add("--mu", type=float, help="the attenuation per mm that the model should see as 1")
    add("--any-range", action="store_true", help="accept data far from the model's training data")
    add("--slices", metavar="START:STOP", help="only these slices of a stack")
    add("--views", type=int, metavar="N", help="keep N evenly spread views")
    add("--bin", type=int, default=1, metavar="N", help="average every N detector cells")

    add = parser.add_argument_group("fbp and tv").add_argument
    add("--filter", help="ramp, shepp-logan, cosine, hamming or hann (the default)")
    add("--cutoff", type=float, help="FBP's highest frequency over Nyquist (default: 1)")
    add("--weight", type=float, help="TV's weight (default: from the noise)")
    add("--iterations", type=int, help="TV's iterations (default: 1000)")
    return parser


def main() -> None:
    args = _parser().parse_args()
    with plain_errors():
        if args.output.resolve() == args.source.resolve():
            raise LpdError("OUTPUT is the input itself. Give it another name.")
        refuse_to_overwrite(args.output, args.overwrite)
        from lpd.inference.pipeline import reconstruct_file

        preview = reconstruct_file(args)
        print(f"Wrote {args.output} and {preview}")


if __name__ == "__main__":
    main()
