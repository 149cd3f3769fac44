"""Text files, however people save them."""

import re
from pathlib import Path

from lpd.common.errors import LpdError

MAX_BYTES = 4 * 2**20
_LONGEST_WORD = 200


def decode(raw: bytes) -> str:
    from bs4 import UnicodeDammit

    text = UnicodeDammit(raw or b"\n", user_encodings=["utf-8", "cp1252"]).unicode_markup or ""
    return re.sub("[\ufeff\u200b\x1a\0]", "", text)


def read_typed(path: Path, most: int = MAX_BYTES) -> str:
    """The file's text, with a word processor's spaces, minus signs and quotes made plain."""
    with path.open("rb") as file:
        raw = file.read(most + 1)
    if len(raw) > most:
        raise LpdError(f"It is over the limit of {most // 2**20} MiB for a text file.")
    text = re.sub("[\u00a0\u202f]", " ", decode(raw))
    text = re.sub(r"(?m)^```\w*$", "", re.sub(r"\r\n?", "\n", text))  # as pasted from Markdown
    # No word or gap is that long in a real file, and patterns take very long over such.
    text = re.sub(rf"([ \t]{{{_LONGEST_WORD}}})[ \t]+", r"\1", text)
    too_long = re.search(rf"(?<!\d)\d{{{_LONGEST_WORD}}}", text)
    if too_long:
        line = text.count("\n", 0, too_long.start()) + 1
        raise LpdError(f"line {line} holds a number of {_LONGEST_WORD} digits or more. Mend it")
    return re.sub("[\u2018\u2019\u201c\u201d]", '"', re.sub("[\u2212\u2013]", "-", text))
