"""Lists of angles in .npy, text or CSV files."""

import itertools
import re
from pathlib import Path

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.io.reading.arrays import NpyArray
from lpd.io.reading.limits import check_loadable, reading
from lpd.io.reading.table import NUMBER, Table, value
from lpd.io.reading.text import read_typed

_TITLE = re.compile(r"angle|theta|rot|phi|omega|deg|rad|winkel", re.I)
_COUNTER = re.compile(r"i|n|id|idx|index|no\.?|nr\.?|number|frame|view|image|projection", re.I)
_SCANNERS_TABLES = ("_ctdata.txt", ".ang", ".pcp")
# Those under other names: `1: angle` below a title, or a heading with a line of numbers in it.
_NIKON_START = re.compile(r"(.*\n)?\s*[01]:\s|projections\t.*\n\d+\t.*\nprojection\tangle", re.I)


def read_angles(path: Path) -> tuple[Array, str | None]:
    """The numbers, and their unit if the file names it."""
    with reading(path):
        with path.open("rb") as file:
            start = file.read(6)
        if start == b"\x93NUMPY":
            array = NpyArray(path)
            check_loadable(array.shape, 2**12)
            return array[...].ravel(), None
        if start.startswith((b"PK\x03", b"\xd0\xcf", b"\x89HDF", b"MATLAB")):
            raise LpdError("it is not text. Save the angles as CSV, text or .npy")
        text = read_typed(path)
        is_table = path.name.lower().endswith(_SCANNERS_TABLES) or _NIKON_START.match(text)
        return (is_table and _numbered(text)) or _parse(text)


def _numbered(text: str) -> tuple[Array, str] | None:
    """A scanner's table: any heading, then a line a view, with its number first."""
    table = Table(re.sub(r'(?m)^[ \t"]*+(\d+) *:', r"\1 ", text), columns=2)
    rows = {number: [cell for cell in row if cell] for number, row in table.rows.items()}
    counters = {n: int(r[0]) for n, r in rows.items() if r[1:] and re.fullmatch("[0-9]{1,9}", r[0])}
    pairs = itertools.pairwise(counters.items())
    start = next((n for (n, first), (_, second) in pairs if first + 1 == second <= 2), None)
    if start is None:
        return None
    heads = [row for n, row in rows.items() if n < start and len(row) == len(rows[start])]
    named = (i for row in heads for i, t in enumerate(row) if re.match("angle|rot ?pos", t, re.I))
    column = next(named, 0) or 1
    angles: dict[int, float] = {}  # A view that was taken again is listed again.
    for number, row in ((n, row) for n, row in rows.items() if n >= start):
        is_whole = number in counters and len(row) == len(rows[start])
        if not (is_whole and NUMBER.fullmatch(row[column])):
            raise table.refusal(number, "a view. Mend or remove it")
        if counters[number] not in angles and counters[number] != counters[start] + len(angles):
            raise LpdError(f"line {number}: view {counters[start] + len(angles)} is missing")
        angles[counters[number]] = value(row[column])
    return np.array(list(angles.values())), "degrees"


def _parse(text: str) -> tuple[Array, str | None]:
    table = Table(text)
    rows = table.rows
    starts = [n for n, row in rows.items() if _is_data(row, alone=len(rows) == 1)]
    first, named = _under_a_title(rows)
    starts = [first] if first else starts
    if not starts:
        raise LpdError("it holds no angles. Write one number per line")
    header = table.headings(starts[0])
    rows = {number: row for number, row in rows.items() if number >= starts[0]}
    if len(rows) == 1:
        ((number, row),) = rows.items()
        title = row[0] if not NUMBER.fullmatch(row[0]) else ""
        cells = [(number, cell) for cell in (row[1:] if title else row)]
    else:
        titles = table.split(header[-1]) if header else []
        column = named if first else _column(list(rows.values()), titles)
        title = titles[column] if column is not None and len(titles) > max(column, 1) else ""
        *others, (number, last) = rows.items()
        if not NUMBER.fullmatch(last[0]) and all(NUMBER.fullmatch(row[0]) for _, row in others):
            raise table.refusal(number, "a view. Mend or remove it", last[0])
        cells = [
            (number, cell)
            for number, row in rows.items()
            for cell in (row if column is None else row[column : column + 1] or [""])
        ]
    for number, cell in cells:
        if not NUMBER.fullmatch(cell):
            raise table.refusal(number, "an angle. Mend or remove it", cell)
    words = " ".join([cells[0][1], title]) if _unit(title) else " ".join([cells[0][1], *header])
    values = np.array([value(cell) for _, cell in cells])
    if len(rows) > 1 and column is not None:
        _refuse_counter(values, header, column)
    return values, _unit(words)


def _refuse_counter(values: Array, header: list[str], column: int) -> None:
    """Views numbered 0 to 179 would pass for degrees."""
    titles = re.split("[,;\t]", header[-1] if header else "")
    title = titles[column].strip('#% "') if column < len(titles) else ""
    if _COUNTER.fullmatch(title) and (np.diff(values) == 1).all():
        raise LpdError(f"its column {title!r} only numbers the views. Fill in their angles")


def _under_a_title(rows: dict[int, list[str]]) -> tuple[int, int | None]:
    """The first line and the angles' column of a table that heads one as such; else line 0."""
    for (_, titles), (number, row) in itertools.pairwise(rows.items()):
        if any(map(NUMBER.fullmatch, titles)):
            break
        named = [i for i, title in enumerate(titles) if _TITLE.search(title)]
        if len(named) == 1 and len(titles) == len(row) > 1 and any(map(NUMBER.fullmatch, row)):
            is_table = sum(len(each) == len(row) for each in rows.values()) > len(rows) / 2
            return (number, named[0]) if is_table else (0, None)
    return 0, None


def _is_data(row: list[str], alone: bool) -> bool:
    numbers = [bool(NUMBER.fullmatch(cell)) for cell in row if cell]
    is_named_file = len(numbers) > 1 and numbers[-1] and re.search(r"\.\w{3,4}$", row[0])
    is_long_row = len(numbers) > 5 and all(numbers[1:])
    return bool(
        numbers and (all(numbers) or is_named_file or is_long_row or (alone and any(numbers)))
    )


def _column(rows: list[list[str]], titles: list[str]) -> int | None:
    """None for one long list that is wrapped over lines."""
    width = len(rows[0])
    usable = [i for i in range(width) if NUMBER.fullmatch(rows[0][i])]
    if len(usable) == 1 and (width > 1 or all(len(row) == 1 for row in rows)):
        return usable[0]
    named = [i for i in usable if len(titles) == width and _TITLE.search(titles[i])]
    if len(named) == 1:
        return named[0]
    if all(NUMBER.fullmatch(cell) for row in rows for cell in row):
        if len(usable) == 2 and all(len(row) == width for row in rows):
            first = np.array([value(row[usable[0]]) for row in rows])
            if first[0] in (0, 1) and (np.diff(first) == 1).all():
                return usable[1]
        steps = np.diff([value(cell) for row in rows for cell in row])
        if width > 1 and ((steps > 0).all() or (steps < 0).all()):
            return None
    elif width == 1:
        return None  # The caller names the cell that is no number.
    raise LpdError(
        "it has several columns, and none is plainly the angles. Keep that one, or head it `angle`"
    )


def _unit(words: str) -> str | None:
    patterns = {"degrees": r"°|(?<![a-z])deg(rees?)?\b", "radians": r"(?<![a-z])rad(ians?)?\b"}
    named = [unit for unit, pattern in patterns.items() if re.search(pattern, words, re.I)]
    return named[0] if len(named) == 1 else None
