"""The HTML page beside a reconstruction, which holds a copy of it that is small enough to send."""

import math
from base64 import b64encode
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.text_table import printable
from lpd.io.image_file import Grid
from lpd.io.names import beside
from lpd.io.pages import is_page, write_page
from lpd.io.sixteen_bits import SixteenBits

MOST_VOXELS = 2_600_000  # Two such volumes, in 16 bits and base64, take 13.9 MB.
_MOST_LETTERS, _MOST_LINES = 1000, 40  # so that a record cannot add a megabyte


class ReducedCopy:
    """Every n-th voxel, gathered as the slabs go by. Means would hide the noise."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.full_shape = grid, (1, *grid.shape)[-3:]
        along = across = 1
        while math.prod(shape := [len(k) for k in self._kept(along, across)]) > MOST_VOXELS:
            along, across = (
                (along + 1, across) if shape[0] > max(shape[1:]) else (along, across + 1)
            )
        self.kept, self.values = self._kept(along, across), np.zeros(shape, np.float32)
        self.wanted = self.kept[0]

    def _kept(self, along: int, across: int) -> list[range]:
        """They pass through the middle, as the preview's cuts do."""
        steps = zip(self.full_shape, (along, across, across), strict=True)
        return [range(side // 2 % step, side, step) for side, step in steps]

    def add(self, first: int, slab: Array) -> None:
        index = tuple(slice(axis.start, None, axis.step) for axis in self.kept[1:])
        for number, image in enumerate(slab, first):
            if number in self.wanted:
                self.values[self.wanted.index(number)] = image[index]


def page_path(output: Path) -> Path:
    """`out.html`, unless that is the user's own file."""
    for path in (beside(output, ".html"), output.with_name(output.name + ".html")):
        if not path.exists() or is_page(path, "volume"):
            return path
    return output.with_name(output.name + ".lpd.html")


def write_volume_page(
    output: Path,
    copy: ReducedCopy,
    fbp: ReducedCopy | None,
    record: dict[str, Any],
    is_mm: bool = True,
) -> Path:
    volumes, grid = [each.values for each in (copy, fbp) if each], copy.grid
    low, high = min(float(v.min()) for v in volumes), max(float(v.max()) for v in volumes)
    bits = SixteenBits((low, high if high > low else low + 1))
    black, white = np.percentile(copy.values, [0.5, 99.5]).tolist()
    sizes = grid.slice_spacing, grid.pixel_size, grid.pixel_size
    layout = {
        "shape": copy.values.shape,
        "sizes": [size * axis.step for size, axis in zip(sizes, copy.kept, strict=True)],
        "numbers": [(axis.start, axis.step) for axis in copy.kept],
        "middle": [axis.index(axis.stop // 2) for axis in copy.kept],
        "range": bits.window,
        "firstWindow": (black, white) if white > black else bits.window,
    }
    rest = {key: value for key, value in record.items() if key not in ("command", "corrections")}
    write_page(
        path := page_path(output),
        "volume",
        name=printable(output.name),
        size=_size(copy, is_mm),
        model=Path(record["model"]).name,
        cuts=["Slice", "Row", "Column"][: 3 if copy.full_shape[0] > 1 else 1],
        layout=layout,
        volumes=[b64encode(bits.integers(v).astype("<u2").tobytes()).decode() for v in volumes],
        command=_short(record["command"]),
        corrections=[_short(line) for line in record["corrections"][:_MOST_LINES]],
        record=list(_lines(rest))[: 2 * _MOST_LINES],
    )
    return path


def _size(copy: ReducedCopy, is_mm: bool) -> str:
    slices, rows, columns = copy.full_shape
    size, apart = "", ""
    if is_mm:
        size = f" of {copy.grid.pixel_size:.4g} mm"
        apart = f", {copy.grid.slice_spacing:.4g} mm apart,"
    text = f"{columns} x {rows} pixels{size}."
    if slices > 1:
        text = f"{slices} slices{apart} with {text}"
    if copy.values.shape == copy.full_shape:
        return text
    along, across = copy.kept[0].step, copy.kept[1].step
    parts = [f"1 slice in {along}"] * (along > 1)
    parts += [f"1 row and column in {across}"] * (across > 1)
    return f"{text} This page shows a reduced copy: {', and '.join(parts)}. The file has them all."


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
        return ", ".join(map(_plain, value[:8])) + f", ... ({len(value)})" * (len(value) > 8)
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def _short(text: str) -> str:
    return printable(text[:_MOST_LETTERS]) + "..." * (len(text) > _MOST_LETTERS)
