"""python -m lpd.report DIR: compares the runs in a folder."""

import argparse
from pathlib import Path

from lpd.cli import Parser, plain_errors


def main() -> None:
    parser = Parser(
        "report", "Prints a table, and writes report.html, .csv, .tex and report-figures/ into DIR."
    )
    add = parser.add_argument
    add("folder", metavar="DIR", type=Path, help="a run, or any folder above runs")
    add(
        "--against", metavar="RUN", type=Path, help="test each row against this run, image by image"
    )
    add(
        "--columns",
        type=lambda text: [key.strip() for key in text.split(",")],
        metavar="KEY,KEY",
        help="the table's, as in psnr,ssim,runtime_ms (default: all, and in LaTeX those that fit)",
    )
    add(
        "--wandb",
        action=argparse.BooleanOptionalAction,
        help="log the table, if the runs used wandb (default: only of phantoms)",
    )
    args = parser.parse_args()
    with plain_errors():
        from lpd.reporting.report import write_report

        write_report(args.folder, args.wandb, args.against, args.columns)


if __name__ == "__main__":
    main()
