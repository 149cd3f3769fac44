"""`lpd.read_scan`: the one way from files, through a reader and the corrections, to a Scan."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lpd.common.errors import LpdError
from lpd.common.spelling import Spelling
from lpd.ct.scans.calibrating import calibrate
from lpd.ct.scans.description import describe
from lpd.ct.scans.normalising import normalise
from lpd.ct.scans.notes import refuse_objections
from lpd.ct.scans.options import KEYWORDS, ScanOptions
from lpd.ct.scans.scan import Scan
from lpd.ct.scans.source import Source
from lpd.ct.scans.steps import FrameCorrection, UserStep
from lpd.ct.scans.units import ModelDefaults


def read_scan(path: str | Path, corrections: Sequence[FrameCorrection] = (), **flags: Any) -> Scan:
    """Opens a file, folder or glob. The other keywords are `lpd reconstruct`'s flags for a scan.

    Read `notes` on the result: it says what was corrected, and what is unsure. A scan whose
    data contradict its flags raises `LpdError`, unless you pass `as_stated=True`.

    It returns a `Scan`, whose slices are read and corrected when they are indexed.

    >>> with lpd.read_scan("scan") as scan:
    ...     lpd.fbp(scan[:], scan.geometry).shape
    torch.Size([64, 96, 96])
    """
    steps = corrections if isinstance(corrections, Sequence) else [corrections]
    for step in steps:
        if not isinstance(step, FrameCorrection):
            raise LpdError(f"corrections must be instances of lpd.FrameCorrection, not {step!r}.")
    return read_spelling(KEYWORDS, path, flags, [UserStep(step) for step in steps])


def read_spelling(
    spelling: Spelling, path: str | Path, flags: dict[str, Any], user_steps: Sequence[UserStep] = ()
) -> Scan:
    """For an interface that has no flags: its errors and notes name options by that `spelling`."""
    with spelling.in_messages():
        options = ScanOptions.from_keywords(flags)
        scan = open_scan(Path(path).expanduser(), options, user_steps=user_steps)
    scan.spelling = spelling
    return scan


def open_scan(
    path: Path,
    options: ScanOptions,
    model: ModelDefaults | None = None,
    scratch: Path | None = None,
    user_steps: Sequence[UserStep] = (),
    kept_axis: tuple[float, float] | None = None,
    only_looks: bool = False,
) -> Scan:
    """Compressed frames are unpacked once into `scratch`, by default the temporary folder.

    `kept_axis`, a column and a tilt, stands in for an estimate when a store goes on. For one who
    `only_looks`, objections are notes like any other.
    """
    source = Source(path, options, scratch)
    try:
        model = model or ModelDefaults()
        description = describe(source, options, model.geometry)
        normalised = normalise(source, description, model, user_steps)
        scan = Scan(description, normalised, calibrate(description, normalised, kept_axis))
        if not (options.as_stated or only_looks):
            refuse_objections(scan.findings)
        source.samples = {}
        return scan
    except BaseException:
        source.close()
        raise
