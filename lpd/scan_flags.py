"""The flags that describe a scan, for `lpd reconstruct` and `lpd inspect`."""

import argparse
import dataclasses
import re
import sys
from itertools import compress, pairwise
from typing import Any

from lpd.cli import Parser
from lpd.common.spelling import flag
from lpd.ct.scans.options import ScanOptions

INPUT_HELP = (
    "a Nikon, Waygate, SkyScan or Zeiss folder or file; HDF5, NeXus, MRC, TIFF, MATLAB, .npy or "
    ".npz; or a folder or quoted glob of images or of Mayo's DICOM-CT-PD"
)


def add_scan_flags(parser: Parser) -> None:
    for field in dataclasses.fields(ScanOptions):
        about = field.metadata
        shown = {"metavar": about["value"]} if about["value"] else {}
        add = parser.group(about["group"])
        add(flag(field.name), help=about["help"], **about["kind"].parsing, **shown)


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
