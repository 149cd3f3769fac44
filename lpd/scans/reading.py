"""`lpd.read_scan`: the one way from files, through a reader and the corrections, to a Scan."""

from pathlib import Path
from typing import Any

from lpd.scans.options import ScanOptions
from lpd.scans.preprocessing import Preprocessing
from lpd.scans.scan import Scan
from lpd.scans.source import Source
from lpd.scans.units import ModelDefaults


def read_scan(path: str | Path, **flags: Any) -> Scan:
    """Opens a file, folder or glob. The keywords are `lpd reconstruct`'s flags for a scan.

    Read `notes` on the result: it says what was corrected, and what looks wrong.
    """
    return open_scan(Path(path).expanduser(), ScanOptions.from_keywords(flags))


def open_scan(
    path: Path,
    options: ScanOptions,
    model: ModelDefaults | None = None,
    scratch: Path | None = None,
    unpacks: bool = True,
) -> Scan:
    """Compressed frames are unpacked once into `scratch`, by default the temporary folder."""
    source = Source(path, options, scratch, unpacks)
    try:
        plan = Preprocessing(source, options, model or ModelDefaults())
        plan.choose_rows()
        plan.normalise()
        return Scan(plan, plan.calibrate())
    except BaseException:
        source.close()
        raise
