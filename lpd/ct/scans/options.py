"""What a user can say about a scan. Flags, keywords and config keys are all made from this."""

import dataclasses
import glob
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from lpd.common.errors import (
    LpdError,
    finite_number,
    one_of,
    positive_number,
    suggest,
    whole_number,
)
from lpd.common.spelling import Spelling, flag

BEAMS = "parallel", "fan", "cone"
_STEEPEST_ROLL = 20  # degrees


class Kind(NamedTuple):
    """How an option is typed on a command line, and checked."""

    parsing: dict[str, Any]  # for argparse
    check: Callable[[str, Any], object] = lambda name, value: None


def _require_bool(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise LpdError(f"{name} must be true or false, not {value!r}.")


def _choice(*words: str) -> Kind:
    return Kind({"type": str.lower, "choices": words}, partial(one_of, choices=words))


TEXT, OR_AUTO = Kind({}), Kind({"type": str.lower})
PATH, PATHS = Kind({"type": Path}), Kind({"action": "append"})
SWITCH = Kind({"action": "store_true"}, _require_bool)
COUNT = Kind({"type": int}, whole_number)
NUMBER, POSITIVE = Kind({"type": float}, finite_number), Kind({"type": float}, positive_number)
NOT_NEGATIVE = Kind({"type": float}, partial(positive_number, or_zero=True))

MOST_USED = "the flags that most scans need, if any"
_FILES, _ALIGN, _ARTEFACTS = "to read the files", "to align it", "to remove artefacts"
_SCANNER = "to describe the scanner (flags count first, then --geometry, INPUT, model)"
_PART = "to take a part, or a coarser grid"


def _option(group: str, kind: Kind, value: str = "", help: str = "", default: Any = None) -> Any:
    """`value` stands for it in the help, where it is listed under `group`."""
    metadata = {"group": group, "kind": kind, "value": value, "help": help}
    return dataclasses.field(default=False if kind is SWITCH else default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class ScanOptions:
    """Building them checks all that can be checked without opening the scan."""

    angles: Any = _option(
        MOST_USED, TEXT, help="FIRST:LAST, a text, CSV or .npy file, or a count of midpoints"
    )
    flats: Any = _option(MOST_USED, PATHS, "PATH", "open-beam images: a file, folder or glob")
    darks: Any = _option(MOST_USED, PATHS, "PATH", "the same, without the beam")
    detector_spacing: float | None = _option(MOST_USED, POSITIVE, "MM", "from one cell to the next")
    axis: Any = _option(MOST_USED, TEXT, "COLUMN", "the rotation axis's column, from 0, or auto")
    slices: Any = _option(MOST_USED, TEXT, "START:STOP", "only these, for a quick look")
    rings: bool = _option(MOST_USED, SWITCH, help="remove stripes, which become rings")

    key: str | None = _option(_FILES, TEXT, help="the array's name, in a file that holds several")
    layout: str | None = _option(
        _FILES, TEXT, help="axis order, with s slice, a angle, d detector: ad, da, sad, asd"
    )
    raw: str | None = _option(
        _FILES, TEXT, "WxH[:TYPE[:HEADER]]", "of raw frames, as in 2048x1536:uint16"
    )
    input: str | None = _option(
        _FILES, _choice("line-integrals", "transmitted", "counts"), help="what the values are"
    )
    photons: float | None = _option(_FILES, POSITIVE, "N", "counts per cell in the open beam")

    geometry: Any = _option(_SCANNER, PATH, "FILE", "YAML, ASTRA's vectors or RTK's XML")
    beam: str | None = _option(_SCANNER, _choice(*BEAMS))
    angle_unit: str | None = _option(_SCANNER, _choice("degrees", "radians"))
    source_distance: float | None = _option(_SCANNER, POSITIVE, "MM", "from the rotation axis")
    detector_distance: float | None = _option(
        _SCANNER, NOT_NEGATIVE, "MM", "from the rotation axis"
    )
    source_detector_distance: float | None = _option(
        _SCANNER, POSITIVE, "MM", "instead of one of those"
    )
    detector: str | None = _option(_SCANNER, _choice("flat", "curved"), help="a fan's or cone's")
    row_spacing: float | None = _option(_SCANNER, POSITIVE, "MM", "if it differs from the cells'")
    feed: float | None = _option(
        _SCANNER, NUMBER, "MM", "a helix's rise a turn, towards the higher rows"
    )
    tilt: float | None = _option(
        _SCANNER, NUMBER, "DEGREES", "of the source towards the higher rows"
    )

    detector_offset: float | None = _option(_ALIGN, NUMBER, "MM", "the same as --axis, as a shift")
    row_offset: float | None = _option(
        _ALIGN, NUMBER, "MM", "of a cone's detector from the mid-plane"
    )
    direction: str | None = _option(
        _ALIGN, _choice("auto", "forward", "reverse"), help="reverse negates the angles"
    )
    roll: Any = _option(_ALIGN, OR_AUTO, "DEGREES", "of the detector in its plane, or auto")
    slant: float | None = _option(
        _ALIGN, NUMBER, "DEGREES", "of the higher cells away from the source"
    )
    shifts: Any = _option(
        _ALIGN, TEXT, "FILE", "of the detector in each view, as `rows cells`; or auto"
    )

    flux: str | None = _option(
        _ARTEFACTS, _choice("air", "off"), help="level each view by its air, or never"
    )
    hardening: Any = _option(_ARTEFACTS, OR_AUTO, "C", "undo cupping by p + C p^2; auto; or off")
    paganin: float | None = _option(
        _ARTEFACTS, NOT_NEGATIVE, "ALPHA", "divide spectra by 1 + ALPHA k^2; in mm^2"
    )
    metal: Any = _option(
        _ARTEFACTS, OR_AUTO, "LEVEL", "distrust rays through more per mm; auto; or off"
    )
    scatter: float | None = _option(
        _ARTEFACTS, NOT_NEGATIVE, "SHARE", "take out an even haze; of the open beam"
    )
    as_stated: bool = _option(
        _ARTEFACTS, SWITCH, help="estimate and correct nothing, and never stop"
    )
    no_repair: bool = _option(
        _ARTEFACTS, SWITCH, help="keep stuck cells, bright spots and blank views"
    )

    size: int | None = _option(_PART, COUNT, "N", "the image has N x N pixels")
    pixel_size: float | None = _option(_PART, POSITIVE, "MM")
    centre: Any = _option(
        _PART, TEXT, "X,Y[,Z]", "of the result; x with its columns, y against its rows"
    )
    thickness: float | None = _option(
        _PART, POSITIVE, "MM", "of a plate that is wider than the view"
    )
    crop: Any = _option(_PART, TEXT, "ROWS,CELLS", "of the detector, as in 10:200,30:-30")
    views: int | None = _option(_PART, COUNT, "N", "keep N evenly spread views")
    view_range: Any = _option(_PART, TEXT, "FIRST:STOP", "only these views, as of a time series")
    bin: int = _option(_PART, COUNT, "N", "average every N detector cells", default=1)
    bin_rows: int = _option(_PART, COUNT, "N", "average every N rows of a stack", default=1)
    mu: float | None = _option(
        _FILES, POSITIVE, help="the attenuation per mm that a model should see as 1"
    )

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Self:
        for key in keywords:
            if key not in _FIELDS:
                hint = suggest(key, _FIELDS) or f" They are {', '.join(_FIELDS)}."
                raise LpdError(f"{key} is not an option of a scan.{hint}")
        return cls(**{key: value for key, value in keywords.items() if value is not None})

    @classmethod
    def taken_from(cls, flags: dict[str, Any]) -> Self:
        """The scan's options among the `flags`, from which it removes them."""
        return cls(**{name: flags.pop(name) for name in _FIELDS if name in flags})

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if getattr(self, field.name) is not None:
                field.metadata["kind"].check(flag(field.name), getattr(self, field.name))
        if self.axis is not None and self.detector_offset is not None:
            raise LpdError("--axis and --detector-offset say the same. Give one of them.")
        if self.layout and sorted(self.layout.lower()) not in (["a", "d"], ["a", "d", "s"]):
            raise LpdError(
                f"--layout {self.layout} does not describe a scan's axes. Use a for angle, d for "
                "detector and, in a stack, s for slice: ad, da, sad, asd."
            )
        if is_path(self.geometry) and not Path(self.geometry).is_file():
            raise LpdError(f"--geometry {self.geometry} is not a file.")
        if is_path(self.angles) and not str(self.angles).isdecimal():
            self.angle_range()
        if self.shifts is not None and not is_path(self.shifts):
            raise LpdError(f"--shifts must be a file or auto, not a {type(self.shifts).__name__}.")
        if self.shifts not in (None, "auto") and not Path(self.shifts).is_file():
            raise LpdError(f"--shifts {self.shifts} is not a file, nor auto.")
        if abs(self.number("roll") or 0) > _STEEPEST_ROLL:
            raise LpdError(
                f"--roll {self.roll} is over {_STEEPEST_ROLL} degrees. For an axis that runs along "
                "the frames' rows, pass --layout ads."
            )
        if not 0 <= (self.number("hardening") or 0) <= 100:
            raise LpdError(f"--hardening must be from 0 to 100, or auto, not {self.hardening}.")
        if (self.scatter or 0) >= 1:
            raise LpdError(f"--scatter is a share of the open beam, below 1, not {self.scatter:g}.")
        if self.number("metal") is not None:
            positive_number("--metal", self.number("metal"))
        self.axis_column()
        self.centre_in_mm()
        self.crop_slices()
        self.slice_range()
        for name in ("flats", "darks"):
            for path in self.field_paths(name):
                require_source(path, f"--{name} ")

    def angle_range(self) -> tuple[float, float] | None:
        """The first and last of `angles`, if they are FIRST:LAST; None for a file."""
        if Path(self.angles).is_file():
            return None
        try:
            first, last = map(float, str(self.angles).split(":"))
        except ValueError:
            raise LpdError(
                f"--angles {self.angles} is not a count, FIRST:LAST or a file."
            ) from None
        return first, last

    @property
    def needs_whole_frames(self) -> bool:
        """Whether something is estimated from all rows, whichever slices are wanted."""
        estimated = self.roll, self.shifts, self.hardening, self.direction, self.metal
        return self.flux == "air" or "auto" in estimated

    def axis_column(self) -> float | None:
        return self.number("axis", "a column number")

    def number(self, name: str, kind: str = "a number") -> float | None:
        """The value of an option that may also be auto, for which it is None."""
        given = getattr(self, name)
        words = ("auto", "off") if name in ("metal", "hardening") else ("auto",)
        if given is None or (isinstance(given, str) and given in words):
            return None
        try:
            return finite_number(name, given if given is True else float(given))
        except (TypeError, ValueError):
            raise LpdError(f"--{name} must be {kind} or auto, not {given}.") from None

    def centre_in_mm(self) -> tuple[float, ...] | None:
        if self.centre is None:
            return None
        try:
            parts = self.centre.split(",") if isinstance(self.centre, str) else list(self.centre)
            numbers = tuple(finite_number("centre", float(part)) for part in parts)
        except (TypeError, ValueError):
            numbers = ()
        if len(numbers) not in (2, 3):
            raise LpdError(
                f"--centre must be X,Y or X,Y,Z in mm, as in 10,-2.5, not {self.centre}."
            )
        return numbers

    def crop_slices(self) -> tuple[slice, slice] | None:
        if self.crop is None:
            return None
        try:
            parts = self.crop.split(",") if isinstance(self.crop, str) else self.crop
            rows, cells = (part if isinstance(part, slice) else _span(part) for part in parts)
        except (TypeError, ValueError):
            raise LpdError(
                f"--crop must be ROWS,CELLS, as in 10:200,: or :,30:-30, not {self.crop}."
            ) from None
        return slice(rows.start, rows.stop), slice(cells.start, cells.stop)

    def corrects_unasked(self, name: str) -> bool:
        return getattr(self, name) is None and not self.as_stated

    def slice_range(self) -> slice:
        given = ":" if self.slices is None else self.slices
        if isinstance(given, slice | range):
            return slice(given.start, given.stop, given.step)
        try:
            bounds = [int(part) if part else None for part in str(given).split(":")]
            first = bounds[0] or 0
            chosen = slice(*bounds) if len(bounds) > 1 else slice(first, first + 1 or None)
            chosen.indices(1)
        except (ValueError, TypeError):
            raise LpdError(
                f"--slices {given} picks none of the slices. Write N or START:STOP."
            ) from None
        return chosen

    def chosen_views(self, count: int) -> range:
        given = ":" if self.view_range is None else self.view_range
        try:
            if not isinstance(given, slice | range):
                given = _span(given)
        except ValueError:
            raise LpdError(f"--view-range {given} is not FIRST:STOP, as in 0:180.") from None
        chosen = range(count)[given.start : given.stop : given.step]
        if not chosen or (given.stop or 0) > count:
            raise LpdError(
                f"--view-range {self.view_range} does not lie within the scan's {count} views, "
                "which count from 0."
            )
        return chosen

    def tables(self) -> list[Path]:
        """The files of geometry, angles and shifts."""
        named = [
            Path(value) for value in (self.geometry, self.angles, self.shifts) if is_path(value)
        ]
        return [path for path in named if path.is_file()]

    def field_paths(self, name: str) -> list[Path]:
        given = getattr(self, name)
        return [Path(path) for path in ([given] if is_path(given) else given or [])]


_FIELDS = {field.name: field.metadata["kind"] for field in dataclasses.fields(ScanOptions)}
KEYWORDS = Spelling(list(_FIELDS), [name for name, kind in _FIELDS.items() if kind is SWITCH])


def _span(text: object) -> slice:
    first, stop = (int(part) if part else None for part in str(text).split(":"))
    return slice(first, stop)


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def require_source(path: Path, flag: str = "") -> None:
    folder = glob.escape(str(path.parent)) if path.parent.is_dir() else path.parent
    if not (path.exists() or any(glob.iglob(str(Path(folder, path.name))))):  # noqa: PTH207
        raise LpdError(f"{flag}{path} is not a file or a folder, and matches no files.")
