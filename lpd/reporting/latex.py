"""Tables for a manuscript. They need only booktabs, and fit the 345 pt of LaTeX's article."""

import re
import unicodedata

from pylatexenc.latexencode import unicode_to_latex

from lpd.reporting.tables import COSTS, Column, Table, usual_keys

# Lengths are in points, at \footnotesize.
_PAGE, _GAP = 342, 7
_MIN_LABEL, _WIDEST_LABEL = 75, 170
_WIDEST_TITLE = 70
_NARROW, _USUAL, _WIDE = 2.9, 4.6, 7.5  # characters; these err on the wide side
_LONGEST_WORD, _LONGEST_PIECE = 14, 8


def fitting(table: Table) -> Table:
    """With the columns that matter most, as far as they fit the page."""
    keys = usual_keys(table)
    wishes = [["psnr", "published_psnr"], ["psnr_difference", "p_value"]]
    if "published_ssim" in keys:
        wishes.append(["ssim_paper", "published_ssim"])
    last = ["psnr_seed_std", *COSTS]
    wishes += [[key] for key in sorted(keys, key=last.__contains__) if "published" not in key]
    chosen: set[str] = set()
    for wish in wishes:
        if fits(table.only(key for key in keys if key in (*chosen, *wish))):
            chosen.update(wish)
    return table.only(key for key in keys if key in chosen)


def fits(table: Table) -> bool:
    return _label_width(table) >= min(_MIN_LABEL, _longest_label(table))


def as_latex(table: Table, caption: str) -> str:
    """It does not float, so that it may also stand inside the user's own `table`."""
    lines = [
        r"% Needs \usepackage{booktabs}.",
        r"\par\medskip\noindent\begin{minipage}{\linewidth}",
        r"\expandafter\def\csname @captype\endcsname{table}",
        rf"\sloppy\caption{{{_breakable(caption)}}}\medskip",
        r"\footnotesize\centering\setlength{\tabcolsep}{3.5pt}",
        *(line for part in _parts(table) for line in _tabular(part)),
        r"\end{minipage}\par\medskip",
    ]
    return "\n".join(lines) + "\n"


def _parts(table: Table) -> list[Table]:
    """A wide sweep goes on beneath itself, with its first column again."""
    parts = [table._replace(columns=[])]
    for column in table.columns:
        if not fits(table._replace(columns=[*parts[-1].columns, column])):
            parts.append(table._replace(columns=[]))
        parts[-1].columns.append(column)
    return parts


def _tabular(table: Table) -> list[str]:
    label = min(_label_width(table), _longest_label(table))
    titles = [_paragraph(c.title, _column_width(c), "raggedleft", "b") for c in table.columns]
    rows = [[_paragraph(table.labels.title, label, "raggedright", "b"), *titles]]
    for at, name in enumerate(table.labels.cells):
        cells = [_cell(column.cells[at], at in column.best) for column in table.columns]
        rows.append([_paragraph(name, label, "raggedright", "t"), *cells])
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    start = r"\begin{tabular}{@{}l" + "r" * len(table.columns) + "@{}}"
    return [start, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}\par"]


def _cell(text: str, is_best: bool) -> str:
    first, *rest = _lines(text)
    value, space, spread = map(_text, first.partition(" "))
    if is_best:
        value = rf"\textbf{{{value}}}"
    lines = [value + space + spread, *map(_text, rest)]
    return r"\vtop{\ialign{\hfil#\strut\cr " + r"\cr ".join(lines) + r"\cr}}" if rest else lines[0]


def _lines(text: str) -> list[str]:
    """An interval stands beneath its value, and each stage of training on its own line."""
    return re.split(r" (?=\[|\+ )|(?<=,) (?=\S+ min)", text)


def _label_width(table: Table) -> float:
    return min(_PAGE - sum(_column_width(each) + _GAP for each in table.columns), _WIDEST_LABEL)


def _longest_label(table: Table) -> float:
    return max(map(_width, [table.labels.title, *table.labels.cells]))


def _column_width(column: Column) -> float:
    """Its title wraps."""
    word = min(max(map(_width, column.title.split()), default=0), _WIDEST_TITLE)
    return max(word, *(_width(line) for cell in column.cells for line in _lines(cell)))


def _width(text: str) -> float:
    narrow = len(re.findall(r"[ .,:;'\[\]il]", text))
    wide = len(re.findall(r"[^ .,:;'\[\]()0-9a-ln-vx-z]", text))
    return narrow * _NARROW + wide * _WIDE + (len(text) - narrow - wide) * _USUAL


def _paragraph(text: str, width: float, alignment: str, anchor: str) -> str:
    return f"\\parbox[{anchor}]{{{width:.0f}pt}}{{\\{alignment} {_breakable(text)}\\strut}}"


def _breakable(text: str) -> str:
    """A line may also end inside a long key or path."""
    words = []
    for word in text.split():
        pieces = [word]
        if len(word) > _LONGEST_WORD:
            pieces = re.findall(rf"[^/=_.]{{1,{_LONGEST_PIECE}}}[/=_.]?|[/=_.]", word)
        words.append(r"\allowbreak{}".join(map(_text, pieces)))
    return " ".join(words)


def _text(text: str) -> str:
    escaped = unicode_to_latex("".join(map(_printable, text))).replace("|", r"\textbar{}")
    return re.sub(r"(?<![\w-])-(?=\d)", "$-$", escaped)  # a true minus before a number


def _printable(character: str) -> str:
    """pdfLaTeX stops at a letter that it has no font for."""
    if character.isascii() or character in "±°":
        return character if character.isprintable() else " "
    plain = unicodedata.normalize("NFD", character)[0]
    if not plain.isascii():
        return "?"
    return character if plain != character and ord(character) < 256 else plain
