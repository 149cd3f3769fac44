"""`lpd.read_scan`: the one way from files, through a reader and the corrections, to a Scan."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lpd.common.errors import LpdError, whole_number
from lpd.scans.options import ScanOptions
from lpd.scans.preprocessing import Preprocessing
from lpd.scans.scan import Scan
from lpd.scans.source import Source
from lpd.scans.steps import FrameCorrection
from lpd.scans.units import ModelDefaults


def read_scan(path: str | Path, corrections: Sequence[FrameCorrection] = (), **flags: Any) -> Scan:
    """Opens a file, folder or glob. The other keywords are `lpd reconstruct`'s flags for a scan.

    Read `notes` on the result: it says what was corrected, and what looks wrong.
    """
    steps = corrections if isinstance(corrections, Sequence) else [corrections]
    for step in steps:
        if not isinstance(step, FrameCorrection):
            raise LpdError(f"corrections must be instances of lpd.FrameCorrection, not {step!r}.")
        whole_number(f"{type(step).__name__}.margin", step.margin, least=0)
    return open_scan(Path(path).expanduser(), ScanOptions.from_keywords(flags), own=steps)


def open_scan(
    path: Path,
    options: ScanOptions,
    model: ModelDefaults | None = None,
    scratch: Path | None = None,
    unpacks: bool = True,
    own: Sequence[FrameCorrection] = (),
) -> Scan:
    """Compressed frames are unpacked once into `scratch`, by default the temporary folder."""
    source = Source(path, options, scratch, unpacks)
    try:
        plan = Preprocessing(source, options, model or ModelDefaults())
        plan.choose_rows(sum(int(step.margin) for step in own))
        plan.normalise()
        for step in own:
            plan.add(step, step.note or f"Applied {type(step).__name__}.")
        return Scan(plan, plan.calibrate())
    except BaseException:
        source.close()
        raise
