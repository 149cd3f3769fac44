"""Tables for a manuscript. They need only booktabs, and fit the 345 pt of LaTeX's article."""

import re
import unicodedata

from lpd.reporting.tables import Table

_ESCAPES = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "±": r"$\pm$",
}
# Lengths are in points, at \footnotesize.
_PAGE, _GAP = 340, 8
_LEAST_LABEL, _WIDEST_LABEL = 105, 170
_WIDEST_COLUMN = 110
_NARROW, _USUAL, _WIDE = 2.9, 4.4, 7.5  # characters; these err on the wide side
_LONGEST_WORD = 14


def as_latex(tables: list[Table], notes: list[str]) -> str:
    """A table that is too wide goes on beneath itself, with its first column again."""
    lines = [r"% Needs \usepackage{booktabs}.", r"\begingroup"]
    lines.append(r"\footnotesize\centering\setlength{\tabcolsep}{4pt}")
    for table in tables:
        for columns in _fitting_parts(table):
            lines += [*_tabular(table, columns), r"\par\medskip"]
    lines += [r"\raggedright " + _breakable(" ".join(notes)) + r"\par", r"\endgroup", ""]
    return "\n".join(lines)


def _fitting_parts(table: Table) -> list[list[int]]:
    """The columns after the first, in groups that fit the page beside it."""
    parts: list[list[int]] = []
    room = 0.0
    for column in range(1, len(table.header)):
        needed = _column_width(table, column) + _GAP
        if needed > room:
            parts.append([])
            room = _PAGE - _LEAST_LABEL
        parts[-1].append(column)
        room -= needed
    return parts


def _tabular(table: Table, columns: list[int]) -> list[str]:
    left = _PAGE - sum(_column_width(table, column) + _GAP for column in columns)
    longest = max(_width(row[0]) for row in (table.header, *table.rows))
    label = min(left, longest, _WIDEST_LABEL)

    def line(row: list[str]) -> str:
        cells = [_paragraph(row[0], label, "raggedright")]
        for column in columns:
            is_long = _width(row[column]) > _WIDEST_COLUMN
            text = row[column]
            cells.append(_paragraph(text, _WIDEST_COLUMN, "raggedleft") if is_long else _text(text))
        return " & ".join(cells) + r" \\"

    return [
        r"\begin{tabular}{@{}l" + "r" * len(columns) + "@{}}",
        r"\toprule",
        line(table.header),
        r"\midrule",
        *map(line, table.rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]


def _column_width(table: Table, column: int) -> float:
    return min(max(_width(row[column]) for row in (table.header, *table.rows)), _WIDEST_COLUMN)


def _width(text: str) -> float:
    narrow = len(re.findall(r"[ .,:;'\[\]il]", text))
    wide = len(re.findall(r"[^ .,:;'\[\]()0-9a-ln-vx-z]", text))
    return narrow * _NARROW + wide * _WIDE + (len(text) - narrow - wide) * _USUAL


def _paragraph(text: str, width: float, alignment: str) -> str:
    return f"\\parbox[t]{{{width:.0f}pt}}{{\\{alignment} {_breakable(text)}\\strut}}"


def _breakable(text: str) -> str:
    """A line may also end inside a long key or path."""
    words = []
    for word in text.split():
        pieces = [word]
        if len(word) > _LONGEST_WORD:
            pieces = re.findall(rf"[^/=_.]{{1,{_LONGEST_WORD}}}[/=_.]?|[/=_.]", word)
        words.append(r"\allowbreak{}".join(map(_text, pieces)))
    return " ".join(words)


def _text(text: str) -> str:
    escaped = "".join(_ESCAPES.get(character) or _printable(character) for character in text)
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped)  # a true minus before a number


def _printable(character: str) -> str:
    """pdfLaTeX stops at a letter that it has no font for."""
    if character.isascii():
        return character if character.isprintable() else " "
    plain = unicodedata.normalize("NFD", character)[0]
    if not plain.isascii():
        return "?"
    return character if plain != character and ord(character) < 256 else plain
