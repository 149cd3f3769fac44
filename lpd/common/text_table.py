"""Aligned columns for the terminal."""

import re
from collections.abc import Sequence


def printable(text: object) -> str:
    """A file's name may hold control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "?", str(text))


def text_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    from tabulate import tabulate

    titles, *cells = (list(map(printable, row)) for row in [header, *rows])
    return tabulate(cells, titles, disable_numparse=True)
