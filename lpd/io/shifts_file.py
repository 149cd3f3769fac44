"""A line a view: how far the detector lay along its rows' and its cells' numbering."""

import re
from pathlib import Path

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.io.arrays import NpyArray, require_numbers
from lpd.io.limits import reading
from lpd.io.text import read_typed

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.I)
_TITLES = re.compile(r"rows?|d?[yvz]|vert\w*"), re.compile(r"cells?|col(umn)?s?|d?[xu]|hori\w*")
_WANTED = "Write two numbers a view: the shift along the rows' numbering, then along the cells'"


def read_shifts(path: Path, views: int) -> Array:
    """`(views, 2)`, from text, CSV or .npy."""
    with reading(path):
        if path.suffix.lower() == ".npy":
            require_numbers((array := NpyArray(path)).dtype)
            if tuple(array.shape) != (views, 2):
                raise LpdError(f"it has shape {array.shape}, not ({views}, 2). {_WANTED}")
            shifts = np.array(array[...], float)
        else:
            shifts = _parse(read_typed(path))
        if len(shifts) != views:
            raise LpdError(f"it lists {len(shifts)} shifts, but the scan has {views} views")
        if not np.isfinite(shifts).all():
            raise LpdError("it holds NaN or infinity")
    return shifts


def _parse(text: str) -> Array:
    titles: list[str] = []
    table: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        cells = _cells(re.split("[#%]", line)[0])
        if cells and all(map(_NUMBER.fullmatch, cells)):
            table.append([float(cell.replace(",", ".")) for cell in cells])
            if len(cells) < 2 or len(cells) != len(table[0]):
                raise LpdError(f"line {number}: {line[:30]!r} is not a shift. {_WANTED}")
        elif cells and (table or _NUMBER.fullmatch(cells[0])):
            raise LpdError(f"line {number}: {line[:30]!r} is not a shift. Mend or remove it")
        elif not table:
            titles = _cells(re.sub(r"[(\[].*?[)\]]", "", line).strip("#% ")) or titles
    if not table:
        raise LpdError(f"it holds no shifts. {_WANTED}")
    return _columns(np.array(table), titles)


def _cells(line: str) -> list[str]:
    """A comma marks decimals where something else separates."""
    marks = r"[;\t]" if re.search(r"[;\t]", line.strip()) else r"\s*,\s*"
    if marks != r"[;\t]" and ("," not in line or re.search(r"\d,\d+ +[-+]?\d", line)):
        marks = r"\s+"
    cells = re.findall(rf'"[^"]*"|(?:(?!{marks})[^"])+', line)
    return [cell.strip("\"' ") for cell in cells if cell.strip("\"' ")]


def _columns(table: Array, titles: list[str]) -> Array:
    """By their titles; else two alone, or two after the views' numbers."""
    if table[0, 0] in (0, 1) and table.shape[1] > 2 and (np.diff(table[:, 0]) == 1).all():
        table, titles = table[:, 1:], titles[len(titles) == table.shape[1] :]
    words = [re.split(r"[\W_]", title.lower()) for title in titles]
    rows, cells = (
        [i for i, own in enumerate(words) if any(map(name.fullmatch, own))] for name in _TITLES
    )
    if len(titles) == table.shape[1] and len(rows) == len(cells) == 1 and rows != cells:
        return table[:, rows + cells]
    if table.shape[1] != 2:
        raise LpdError(
            f"it has {table.shape[1]} columns. {_WANTED}, or head them `rows` and `cells`"
        )
    return table
