"""python -m lpd.inspect INPUT: says what lpd makes of a scan, without reconstructing it."""

import argparse
import sys
from functools import partial
from pathlib import Path

from lpd.cli import Parser, plain_errors, quick_imports
from lpd.common.atomic import refuse_to_overwrite
from lpd.common.errors import LpdError
from lpd.common.quoting import command_line
from lpd.ct.scans.options import ScanOptions, require_source
from lpd.io.pages import is_page
from lpd.scan_flags import INPUT_HELP, add_scan_flags, parsed, with_flags


def _parser() -> Parser:
    parser = Parser("inspect", "Says what was read, what was assumed and what looks wrong.")
    add = parser.add_argument
    add("source", metavar="INPUT", type=Path, help=INPUT_HELP)
    add("--output", type=Path, metavar="PAGE.html", help="also write a page with pictures")
    add("--overwrite", action="store_true", help="replace a file that is not such a page")
    add_scan_flags(parser)
    return parser


def _reconstruct_command(words: list[str], flags: str) -> str:
    """The same scan, with the same flags and these."""
    inspect_only = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    inspect_only.add_argument("--output")
    inspect_only.add_argument("--overwrite", action="store_true")
    return command_line(
        [
            "lpd",
            "reconstruct",
            *with_flags(inspect_only.parse_known_args(words)[1], flags),
            "volume.tif",
        ]
    )


def main() -> None:
    given = parsed(_parser())
    with plain_errors():
        options = ScanOptions.taken_from(given)
        source = given["source"]
        page = given.get("output")
        require_source(source)
        if page:
            if page.suffix.lower() not in (".html", ".htm"):
                raise LpdError(f"--output {page} must end in .html.")
            refuse_to_overwrite(page, given["overwrite"] or is_page(page, "scan"))
        with quick_imports():
            from lpd.ct.inspection.report import inspect

        inspect(source, options, partial(_reconstruct_command, sys.argv[1:]), page)


if __name__ == "__main__":
    main()
