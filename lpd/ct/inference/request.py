"""What `lpd reconstruct` is asked to do. Building it refuses what it can, before torch loads."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from typing import Any, Self

from lpd.common.atomic import refuse_to_overwrite
from lpd.common.errors import LpdError, one_of, positive_number
from lpd.common.spelling import Spelling
from lpd.core.windows import check_filter
from lpd.ct.scans.options import KEYWORDS, ScanOptions, is_path, require_source
from lpd.io.names import (
    ending,
    find_model,
    is_dicom_folder,
    may_name_a_method,
    output_path,
    states_orientation,
)
from lpd.io.volumes import slice_folder
from lpd.io.volumes.dicom_series import HOUNSFIELD_WINDOW
from lpd.io.volumes.sixteen_bits import SixteenBits, parse_window

_SWITCHES = "overwrite", "any_range", "any_geometry", "check", "neighbours", "mirror"


@dataclass(frozen=True)
class Request:
    source: Path
    output: Path
    scan: ScanOptions
    command: str
    model: str = "general"
    overwrite: bool = False
    device: str = "auto"
    save_geometry: Path | None = None
    any_range: bool = False
    any_geometry: bool = False
    check: bool = False
    scheduler: str | None = None
    neighbours: bool | None = None
    keep_detail: float = 0.0
    operator: str = "auto"
    memory: float | None = None
    imports: Sequence[str] = ()
    settings: dict[str, Any] = field(default_factory=dict)  # a classical method's options
    bits: int | None = None
    window: str | None = None
    water: float | None = None
    mirror: bool = False
    reads_water: bool = False  # from the scan's files

    @classmethod
    def from_flags(
        cls, source: str | Path, output: str | Path, flags: dict[str, Any], command: str
    ) -> Self:
        """Flags that belong neither to the job nor to the scan are the method's settings."""
        given = {name: value for name, value in flags.items() if value is not None}
        scan = ScanOptions.taken_from(given)
        job = {name: given.pop(name) for name in flag_names(cls) if name in given}
        if job.get("water") == "auto":
            job |= {"water": None, "reads_water": True}
        if "model" in job:
            job["model"] = str(job["model"])
        if "save_geometry" in job:
            job["save_geometry"] = Path(job["save_geometry"]).expanduser()
        window = job.get("window")
        if isinstance(window, list | tuple):
            job["window"] = ":".join(map(str, window))
        if "imports" in job:
            names = [job["imports"]] if is_path(job["imports"]) else job["imports"]
            job["imports"] = [str(name) for name in names]
        paths = Path(source).expanduser(), output_path(os.fspath(output)).expanduser()
        return cls(*paths, scan, command, settings=given, **job)

    def __post_init__(self) -> None:
        one_of("--device", self.device, ("auto", "cpu", "cuda"))
        if self.bits not in (None, 16, 32):
            raise LpdError(f"--bits must be 16 or 32, not {self.bits!r}.")
        for name in _SWITCHES:
            if getattr(self, name) not in (True, False, None):
                raise LpdError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        if self.model == "fbp":  # A slip here is told without waiting for torch.
            check_filter(self.settings.get("filter", "hann"), self.settings.get("cutoff", 1.0))
        if self.output.resolve() == self.source.resolve():
            raise LpdError("OUTPUT is the input itself. Give it another name.")
        require_source(self.source)
        self.require_free_output()
        if self.sixteen_bits() and (self.is_resumable or self.bits == 32):
            raise LpdError(
                "--bits 16, --window and .dcm/ go with neither a .zarr store nor --bits 32."
            )
        if self.source.is_dir() and self.output.resolve().parent == self.source.resolve():
            raise LpdError("OUTPUT is among the views, and would be read as one. Put it elsewhere.")
        if self.mirror and not states_orientation(self.output):
            raise LpdError("--mirror goes with NIfTI, DICOM or MRC. Other files have no left side.")
        if self.water is not None:
            positive_number("--water", self.water)
        if self.memory is not None:
            positive_number("--memory", self.memory)
        if not isinstance(self.keep_detail, Real) or not 0 <= self.keep_detail <= 1:
            raise LpdError(f"--keep-detail must be a share from 0 to 1, not {self.keep_detail}.")
        if not (self.imports or may_name_a_method(self.model)):
            find_model(self.model)

    def require_free_output(self) -> None:
        """A store checks for itself, since an unfinished one goes on."""
        if not ending(self.output):
            slice_folder.require_free(self.output, self.overwrite)
        elif not self.is_resumable:
            refuse_to_overwrite(self.output, self.overwrite)

    def sixteen_bits(self) -> SixteenBits | None:
        if self.window is not None:
            return SixteenBits(parse_window(str(self.window)))
        if is_dicom_folder(self.output):
            return SixteenBits(HOUNSFIELD_WINDOW if self.water else None)
        return SixteenBits() if self.bits == 16 else None

    @property
    def rescaling(self) -> tuple[float, float]:
        """The gain and the offset from a solver's values to the output's."""
        gain = self.scan.mu or 1.0
        return (1000 * gain / self.water, -1000.0) if self.water else (gain, 0.0)

    @property
    def peak_bytes_per_voxel(self) -> float:
        """Disk space. A store adds a pyramid; 16 bits with no window are floats first."""
        if self.is_resumable:
            return 4 * 8 / 7
        bits = self.sixteen_bits()
        if bits is None:
            return 4
        return 2 if bits.window else 4 + 2

    @property
    def is_resumable(self) -> bool:
        return ending(self.output) == ".zarr"


def flag_names(kind: type[Request | ScanOptions]) -> list[str]:
    not_flags = "source", "output", "scan", "command", "settings", "reads_water"
    return [each.name for each in fields(kind) if each.name not in not_flags]


JOB_KEYWORDS = Spelling(
    [*KEYWORDS.options, *flag_names(Request), "filter", "cutoff", "weight", "iterations"],
    [*KEYWORDS.switches, *_SWITCHES],
)
