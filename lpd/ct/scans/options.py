"""What a user can say about a scan: the flags of `lpd reconstruct`, as typed values."""

import dataclasses
import glob
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from lpd.common.errors import (
    LpdError,
    finite_number,
    one_of,
    positive_number,
    suggest,
    whole_number,
)

CHOICES = {
    "beam": ("parallel", "fan", "cone"),
    "detector": ("flat", "curved"),
    "angle_unit": ("degrees", "radians"),
    "direction": ("auto", "forward", "reverse"),
    "flux": ("air", "off"),
    "input": ("line-integrals", "transmitted", "counts"),
}
_POSITIVE = (
    "pixel_size",
    "detector_spacing",
    "row_spacing",
    "source_distance",
    "source_detector_distance",
    "photons",
    "thickness",
    "mu",
)
_POSITIVE_OR_ZERO = ("detector_distance", "paganin", "scatter")
_STEEPEST_ROLL = 20  # degrees


@dataclass(frozen=True)
class ScanOptions:
    """Building them checks all that can be checked without opening the scan."""

    geometry: Any = None  # a file of YAML, vectors or XML; or a Geometry
    size: int | None = None
    pixel_size: float | None = None
    beam: str | None = None
    angles: Any = None  # FIRST:LAST, a file, a count or the angles themselves
    angle_unit: str | None = None
    detector: str | None = None
    detector_spacing: float | None = None
    detector_offset: float | None = None
    row_spacing: float | None = None
    row_offset: float | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    axis: Any = None  # a column, or auto
    key: str | None = None
    layout: str | None = None
    raw: str | None = None  # WIDTHxHEIGHT[:TYPE[:HEADER]]
    input: str | None = None
    photons: float | None = None
    mu: float | None = None
    flats: Any = None  # a file, folder or glob, or several
    darks: Any = None
    rings: bool = False
    no_repair: bool = False
    slices: Any = None  # N or START:STOP
    views: int | None = None
    bin: int = 1
    source_detector_distance: float | None = None
    direction: str | None = None
    roll: Any = None  # degrees, or auto
    shifts: Any = None  # a file, or auto
    flux: str | None = None
    hardening: Any = None  # C in p + C p^2, or auto
    paganin: float | None = None
    metal: Any = None  # the attenuation per mm above which a voxel is metal, or auto
    scatter: float | None = None
    bin_rows: int = 1
    view_range: Any = None  # FIRST:STOP
    feed: float | None = None
    tilt: float | None = None
    slant: float | None = None
    centre: Any = None  # X,Y or X,Y,Z
    crop: Any = None  # FIRST:STOP,FIRST:STOP, of the detector's rows and cells
    thickness: float | None = None
    as_stated: bool = False

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Self:
        names = [field.name for field in dataclasses.fields(cls)]
        for key in keywords:
            if key not in names:
                hint = suggest(key, names) or f" They are {', '.join(names)}."
                raise LpdError(f"{key} is not an option of a scan.{hint}")
        return cls(**{key: value for key, value in keywords.items() if value is not None})

    @classmethod
    def taken_from(cls, flags: dict[str, Any]) -> Self:
        """The scan's options among the `flags`, from which it removes them."""
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(**{name: flags.pop(name) for name in names if name in flags})

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            flag = f"--{name.replace('_', '-')}"
            if value is None:
                continue
            if name in CHOICES:
                one_of(flag, value, CHOICES[name])
            elif name in _POSITIVE or name in _POSITIVE_OR_ZERO:
                positive_number(flag, value, or_zero=name in _POSITIVE_OR_ZERO)
            elif name in ("size", "views", "bin", "bin_rows"):
                whole_number(flag, value)
            elif name.endswith("_offset") or name in ("feed", "tilt", "slant"):
                finite_number(flag, value)
            elif name in ("rings", "no_repair", "as_stated") and not isinstance(value, bool):
                raise LpdError(f"{name} must be true or false, not {value!r}.")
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


def _span(text: object) -> slice:
    first, stop = (int(part) if part else None for part in str(text).split(":"))
    return slice(first, stop)


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def require_source(path: Path, flag: str = "") -> None:
    folder = glob.escape(str(path.parent)) if path.parent.is_dir() else path.parent
    if not (path.exists() or any(glob.iglob(str(Path(folder, path.name))))):  # noqa: PTH207
        raise LpdError(f"{flag}{path} is not a file or a folder, and matches no files.")
