"""Opens a scan as far as it goes, and tells what was learnt on the way."""

import textwrap
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from lpd.common.errors import LpdError
from lpd.common.text_table import printable
from lpd.ct.inspection import facts, pictures
from lpd.ct.inspection.drawing import drawing
from lpd.ct.scans.notes import Assumption, Doubt, Objection
from lpd.ct.scans.options import ScanOptions
from lpd.ct.scans.readers import scanners
from lpd.ct.scans.readers.scanners import series
from lpd.ct.scans.reading import open_scan
from lpd.ct.scans.source import Source
from lpd.io.pages import write_page

Command = Callable[[str], str]  # that reconstructs the scan, with further flags


def inspect(source: Path, options: ScanOptions, command: Command, page: Path | None) -> None:
    setup = scanners.find(source, has_orbit=options.feed is not None or bool(options.geometry))
    known = facts.of_setup(setup) if setup else {}
    obstacle = setup and setup.obstacle(bool(series.find(setup)))
    if setup and obstacle:
        notes = [*setup.notes, Doubt(f"It cannot be reconstructed: {obstacle}.")]
        top = drawing(setup.geometry(), setup.columns)
        _tell(source, known, notes, None, page, {"drawing": top})
        return
    try:
        scan = open_scan(source, options, only_looks=True)
    except LpdError:
        # What could be read helps to choose the flags that the error asks for.
        with suppress(LpdError), closing(Source(source, options, None)) as opened:
            known = facts.of_frames(opened.frames) | known
        _print_facts(known)
        raise
    with scan:
        scan.source.inputs.refuse_to_write(page)
        read = facts.of_scan(scan, options) | ({"Format": known["Format"]} if setup else {})
        shown = pictures.of_scan(scan) if page else {}
        sampled = ""
        if len(scan.repairs) < len(scan.numbers):
            sampled = f" Only {len(scan.repairs)} of the {len(scan.numbers)} rows were looked at."
        notes = scan.findings + facts.assumptions(scan, options)
        notes += [note + sampled for note in scan.repair_notes]
        _tell(source, read, notes, command, page, shown)


def _tell(
    source: Path,
    read: facts.Facts,
    notes: list[str],
    command: Command | None,
    page: Path | None,
    shown: dict[str, Any],
) -> None:
    doubts = [note for note in notes if isinstance(note, Doubt)]
    groups: dict[str, Any] = {
        "Found and corrected": [note for note in notes if not isinstance(note, Assumption | Doubt)],
        "Assumed": [note for note in notes if isinstance(note, Assumption)],
    }
    _print_facts(read)
    for title, lines in (groups | {"Looks wrong": doubts}).items():
        print(f"\n{title}")
        for line in lines or ["Nothing."]:
            print(textwrap.fill(printable(line), 100, initial_indent="  - ", **_WRAPPING))
            flags = getattr(line, "flags", "")
            if flags not in line:
                print(f"    Try: {printable(flags)}")
    needed = [note.flags for note in doubts if isinstance(note, Objection)][:1]
    working = command("".join(needed)) if command else ""
    if working:
        print(f"\nTo reconstruct it:\n  {printable(working)}")
    if page:
        content = {"facts": read, "groups": groups, "doubts": doubts, "command": working}
        if command:
            others = [flags for flags in needed if not flags.startswith("--axis")]
            trials = shown.get("trials", ())
            content["commands"] = [command(" ".join([*others, each.flag])) for each in trials]
        write_page(page, "scan", name=printable(source), shown=shown, **content)
        print(f"\nWrote {printable(page)}")


def _print_facts(read: facts.Facts) -> None:
    if read:
        print("Read")
    for title, value in read.items():
        print(f"  {title:<20}{printable(value)}", flush=True)


_WRAPPING: dict[str, Any] = {
    "subsequent_indent": "    ",
    "break_on_hyphens": False,
    "break_long_words": False,
}
