"""Tables of numbers, as people type them and as spreadsheets in any locale save them."""

import csv
import math
import re

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError

NUMBER = re.compile(
    r"'?([-+]?(?:\d++(?:[.,]\d*+)?|[.,]\d+)(?:e[-+]?\d+)?) ?(?:°|deg\w*|rad\w*)?", re.I
)
_SPACED_DECIMALS = re.compile(r"\d,\d++ ++[-+]?\d|\d ++[-+]?\d++,\d")
_LONGEST_CELL = 10_000


class Table:
    """`rows` has the cells of each line that holds any, by the line's number.

    A row has at least so many `columns`, which tells whether `1,5` is one number or two.
    """

    def __init__(self, text: str, columns: int = 1) -> None:
        self.lines = text.splitlines()
        kept = {}
        for number, line in enumerate(self.lines, 1):
            content = re.split(r"#|%|//", line, maxsplit=1)[0].strip().strip("[]").strip()
            if content.strip(',;"\t '):
                kept[number] = content
        lines = list(kept.values())
        plain = [line for line in lines if not re.search(r"[a-df-z]{2}|^\D*$", line, re.I)]
        self.delimiter = _delimiter(plain or lines[1:] or lines, columns)
        self.rows = {number: self.split(line) for number, line in kept.items()}

    def split(self, line: str) -> list[str]:
        if self.delimiter == " " and not NUMBER.fullmatch(line):
            return [cell.strip('"') for cell in re.split(r"\s++(?![(\[°]|deg|rad)", line) if cell]
        try:
            cells = next(csv.reader([line], delimiter=self.delimiter.strip(" ") or ";"), [])
        except csv.Error:  # A cell is far too long, and so no number.
            return [line[:_LONGEST_CELL]]
        kept = [cell.strip() for cell in cells]
        while kept and not kept[-1]:
            kept.pop()
        return kept

    def headings(self, first_row: int) -> list[str]:
        """The lines above that one, comments too."""
        return [
            line.lstrip("#% ") for line in self.lines[: first_row - 1] if line.strip('#%,;"\t ')
        ]

    def refusal(self, number: int, what: str, cell: str | None = None) -> LpdError:
        shown = self.lines[number - 1].strip() if cell is None else cell
        return LpdError(f"line {number}: {shown[:30]!r} is not {what}")


def value(cell: str) -> float:
    """NaN for what is no number."""
    found = NUMBER.fullmatch(cell)
    return float(found[1].replace(",", ".")) if found else math.nan


def _delimiter(lines: list[str], columns: int) -> str:
    """A comma is a decimal one where something else separates, or where a line has only one."""
    sample = "\n".join(lines)
    is_one_column = columns == 1 and len(lines) > 1 and max(each.count(",") for each in lines) == 1
    is_decimal = (
        "." not in sample
        and not re.search(r",\s|,$", sample)
        and not all(line.startswith(",") for line in lines)  # an empty first column
        and ((is_one_column and not _is_numbered(lines)) or _SPACED_DECIMALS.search(sample))
    )
    return next((mark for mark in ";\t" + "," * (not is_decimal) if mark in sample), " ")


def _is_numbered(lines: list[str]) -> bool:
    """Whether `12,5` is a row's number and an angle, rather than twelve and a half."""
    pairs = [re.fullmatch(r"(\d+),(-?\d+)", line) for line in lines]
    if not all(pairs):
        return False
    steps = np.diff([[int(pair[1]), int(pair[2])] for pair in pairs if pair], axis=0)
    return bool((steps[:, 0] == 1).all() and (steps[:, 1] != 0).all() and _is_steady(steps[:, 1]))


def _is_steady(steps: Array) -> bool:
    """Decimals that creep up while the units count would make angles, too."""
    return bool(np.abs(steps).max() <= 45 or (np.sign(steps) == np.sign(steps[0])).mean() > 0.98)
