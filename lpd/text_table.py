"""Aligned columns for the terminal."""

import re
from collections.abc import Sequence


def text_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    # A file's name may hold control characters, which a terminal would obey.
    cells = [
        [re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "?", str(cell)) for cell in row]
        for row in [header, *rows]
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
