"""Kinds of lines in `Scan.notes`. A plain string tells what was read, found or corrected."""

from typing import Self


class Assumption(str):
    """Neither the user nor the file said it."""


class Doubt(str):
    """Something looks wrong or is unsure. `flags` are what to add to the command, if any help."""

    flags: str

    def __new__(cls, text: str, flags: str = "") -> Self:
        doubt = super().__new__(cls, text)
        doubt.flags = flags
        return doubt
