"""A line a view: how far the detector lay along its rows' and its cells' numbering."""

import re
from pathlib import Path

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.io.reading.limits import reading
from lpd.io.reading.table import NUMBER, Table, value
from lpd.io.reading.text import read_typed

_ABOUT = r"(?:shifts?|offsets?|delta|drift|trans(?:lation)?|displacement|off|pos|[dts])?"
_TITLES = (
    re.compile(rf"{_ABOUT}(?:rows?|[yvz]|vert\w*){_ABOUT}"),
    re.compile(rf"{_ABOUT}(?:cells?|col(?:umn)?s?|[xu]|hori\w*){_ABOUT}"),
)
_WANTED = "Write two numbers a view: the shift along the rows' numbering, then along the cells'"


def read_shifts(path: Path, views: int) -> Array:
    """Each view's two shifts as `(views, 2)`, from text or CSV."""
    with reading(path):
        if path.suffix.lower() in (".npy", ".npz", ".mat", ".xls", ".xlsx"):
            raise LpdError("it is not text. Save the shifts as text or CSV")
        table = Table(read_typed(path), columns=2)
        rows = _rows(table)
        shifts = _columns(np.array(list(rows.values())), _titles(table, min(rows)))
        for number, shift in zip(rows, shifts, strict=True):
            if not np.isfinite(shift).all():
                raise table.refusal(number, f"a shift. {_WANTED}")
        if len(shifts) != views:
            raise LpdError(
                f"it lists {len(shifts)} shifts from line {min(rows)} on, but the scan has "
                f"{views} views"
            )
    return shifts


def _rows(table: Table) -> dict[int, list[float]]:
    """By their lines' numbers. What is no number becomes NaN."""
    rows: dict[int, list[float]] = {}
    for number, row in table.rows.items():
        cells = [cell for cell in row if cell]
        if cells and (rows or NUMBER.fullmatch(cells[0])):
            rows[number] = list(map(value, cells))
            if len(cells) < 2 or len(cells) != len(next(iter(rows.values()))):
                raise table.refusal(number, f"a shift. {_WANTED}")
    if not rows:
        raise LpdError(f"it holds no shifts. {_WANTED}")
    return rows


def _titles(table: Table, first_row: int) -> list[str]:
    def titles(line: str) -> list[str]:
        words = re.sub(r"[(\[][^()\[]*?[)\]]", "", line)
        return [cell for cell in next(iter(Table(words, columns=2).rows.values()), []) if cell]

    # A row of units may stand between the titles and the numbers.
    headings = table.headings(first_row)[-2:]
    naming = [line for line in headings if all(_named_axes(titles(line)))]
    heading = (naming or headings or [""])[-1]
    lengths = r"(?<![a-z])[mnu\u00b5\u03bc]m(?![a-z])"
    unit = re.search(lengths, " ".join([heading, *headings[-1:]]).lower())
    if unit:
        raise LpdError(f"its heading says {unit[0]}. Divide the shifts by the cells' size")
    return titles(heading)


def _named_axes(titles: list[str]) -> tuple[list[int], list[int]]:
    """Which of them name the rows' direction, and which the cells'."""
    words = [re.split(r"[\W_\d]", re.sub("(?<=[a-z])(?=[A-Z])", " ", t).lower()) for t in titles]
    rows, cells = (
        [i for i, parts in enumerate(words) if any(map(name.fullmatch, parts))] for name in _TITLES
    )
    return rows, cells


def _columns(table: Array, titles: list[str]) -> Array:
    """The shifts' columns: by their titles, or the only two, or the two after the view's number."""
    if table[0, 0] in (0, 1) and table.shape[1] > 2 and (np.diff(table[:, 0]) == 1).all():
        table, titles = table[:, 1:], titles[len(titles) == table.shape[1] :]
    if len(titles) == 2 * table.shape[1]:  # Two words a title, as in `shift x  shift y`.
        titles = [" ".join(pair) for pair in zip(titles[::2], titles[1::2], strict=True)]
    rows, cells = _named_axes(titles)
    if len(titles) == table.shape[1] and len(rows) == len(cells) == 1 and rows != cells:
        return table[:, rows + cells]
    if table.shape[1] != 2:
        raise LpdError(
            f"it has {table.shape[1]} columns. {_WANTED}, or head them `rows` and `cells`"
        )
    if len(titles) == 2 and (rows, cells) in [([1], []), ([], [0])]:
        return table[:, ::-1]
    if len(titles) == 2 and (rows, cells) not in [([0], []), ([], [1])]:
        raise LpdError(
            f"its headings {titles[0][:20]!r} and {titles[1][:20]!r} do not say which way each "
            "shift goes. Head them `rows` and `cells`"
        )
    if rows and cells and cells[0] < rows[0]:  # in a heading that is more than two titles
        raise LpdError(f"its heading seems to name x before y. {_WANTED}, or head them `x,y`")
    return table
