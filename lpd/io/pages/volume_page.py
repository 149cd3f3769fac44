"""The HTML page beside a reconstruction, which holds a copy of it that is small enough to send."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.text_table import printable
from lpd.io.pages import write_page
from lpd.io.pages.page_copy import PageCopy, packed

_MAX_CHARS, _MAX_LINES = 1000, 40  # so that a record cannot add a megabyte


def write_volume_page(
    path: Path,
    output: Path,
    copy: PageCopy,
    fbp: PageCopy | None,
    record: dict[str, Any],
    is_mm: bool = True,
) -> None:
    grid = copy.grid
    length_unit, value_unit = ("mm", "per mm") if is_mm else ("cells", "per cell")
    if grid.unit == "HU":
        value_unit = "HU"
    black, white = np.percentile(copy.whole.values, [0.5, 99.5]).tolist()
    is_clipped = bool(record.get("clipped_voxels"))
    layout = {
        "name": printable(output.name),
        "model": printable(Path(record["model"]).name),
        "shape": copy.shape,
        "sizes": [grid.slice_spacing, grid.pixel_size, grid.pixel_size],
        "lengthUnit": length_unit,
        "valueUnit": value_unit,
        "firstWindow": (black, white if white > black else black + 1),
        "fileWindow": record["window"] if is_clipped else None,
    }
    rest = {key: value for key, value in record.items() if key not in ("command", "corrections")}
    write_page(
        path,
        "volume",
        name=printable(output.name),
        size=_size(copy, is_mm),
        cuts=["Slice", "Row", "Column"] if copy.shape[0] > 1 else ["Slice"],
        layout=layout,
        clipped_voxels=record.get("clipped_voxels"),
        volumes=packed([copy, fbp] if fbp else [copy]),
        command=_short(record["command"]),
        corrections=[_short(line) for line in record["corrections"][:_MAX_LINES]],
        record=list(_lines(rest))[: 2 * _MAX_LINES],
    )


def _size(copy: PageCopy, is_mm: bool) -> str:
    slices, rows, columns = copy.shape
    size, apart = "", ""
    if is_mm:
        size = f" of {copy.grid.pixel_size:.4g} mm"
        apart = f", {copy.grid.slice_spacing:.4g} mm apart,"
    text = f"{columns} x {rows} pixels{size}."
    if slices > 1:
        text = f"{slices} slices{apart} with {text}"
    if not copy.cuts:
        return text
    return (
        f"{text} This page holds the middle cuts, and a reduced copy of the rest. Below each cut "
        "it says which you see. The file has every voxel."
    )


def _lines(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _lines(value, "" if key in ("geometry", "settings") else f"{key} ")
        elif key == "angles" and np.ndim(value):
            first, last = np.degrees([value[0], value[-1]]) + 0
            yield key, f"{len(value)}, from {first:g} to {last:g} degrees"
        else:
            yield f"{prefix}{key}".replace("_", " "), _short(_plain(value))


def _plain(value: Any) -> str:
    if isinstance(value, list | tuple):
        shown = ", ".join(map(_plain, value[:8]))
        return f"{shown}, ... ({len(value)})" if len(value) > 8 else shown
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def _short(text: str) -> str:
    shown = printable(text[:_MAX_CHARS])
    return f"{shown}..." if len(text) > _MAX_CHARS else shown
