"""python -m lpd.prepare SOURCE OUT.h5: turns CT scans into a slice store."""

import argparse
from pathlib import Path

from lpd.cli import Parser, plain_errors
from lpd.common.atomic import refuse_to_overwrite
from lpd.common.errors import LpdError, finite_number, positive_number
from lpd.common.text_table import text_table
from lpd.common.words import counted


def _parser() -> argparse.ArgumentParser:
    parser = Parser(
        "prepare",
        "Turns axial CT scans into the HDF5 slice store that data=mayo trains on.",
        epilog="Limits: slices of up to 8192x8192, and 100,000 of them in one file.",
    )
    add = parser.add_argument
    add("source", type=Path, help="a folder, a zip or one file: DICOM, NIfTI, .npy or TIFF in HU")
    add("out", type=Path, help="the HDF5 file to write")
    add("--overwrite", action="store_true", help="replace OUT if it exists")
    add("--skip-damaged", action="store_true", help="name damaged files and go on without them")
    add("--ignore-headers", action="store_true", help="each folder is another person")
    add = parser.add_argument_group(
        "NIfTI, .npy and TIFF: HU = value x scale + offset"
    ).add_argument
    add("--scale", type=float, help="default: 1")
    add("--offset", type=float, help="default: 0; often -1024")
    add = parser.add_argument_group("Mayo downloads").add_argument
    add("--dose", choices=["full", "low", "quarter"], default="full", help="low and quarter agree")
    add("--thickness", type=float, metavar="MM", help="default: 3, where there is a choice")
    add("--kernel", choices=["soft", "sharp"], default="soft")
    return parser


def main() -> None:
    args = _parser().parse_args()
    with plain_errors():
        refuse_to_overwrite(args.out, args.overwrite)
        if args.out.resolve() == args.source.resolve():
            raise LpdError("OUT is the source itself. Give it another name.")
        from lpd.ct.data.importing.importer import Importer
        from lpd.ct.data.importing.selection import Wanted

        dose = "low" if args.dose == "quarter" else args.dose
        to_hu = None
        if args.scale is not None or args.offset is not None:
            scale = positive_number("--scale", 1.0 if args.scale is None else args.scale)
            to_hu = scale, finite_number("--offset", args.offset or 0.0)
        wanted = Wanted(dose, args.thickness, args.kernel)
        importer = Importer(wanted, args.skip_damaged, to_hu, args.ignore_headers)
        importer.run(args.source, args.out)

        taken = [(name, n, f"{h}x{w}", place) for name, (n, h, w), place in importer.taken]
        print(text_table(["Patient", "Slices", "Size", "From"], taken))
        examples = importer.skipped.examples
        if examples:
            counts = importer.skipped.counts
            rows = [(counts[why], why, ", ".join(names)) for why, names in examples.items()]
            print("\n" + text_table(["Skipped", "Why", "Such as"], rows))
        print(f"\nWrote {counted(sum(row[1] for row in taken), 'slice')} to {args.out}")


if __name__ == "__main__":
    main()
