"""Kinds of lines in `Scan.notes`. A plain string tells what was read, found or corrected."""

from collections.abc import Iterable
from typing import Self

from lpd.common.errors import LpdError


class Assumption(str):
    """Neither the user nor the file said it."""


class Doubt(str):
    """Something is unsure. `flags` are what to add to the command, if any help."""

    flags: str

    def __new__(cls, text: str, flags: str = "") -> Self:
        doubt = super().__new__(cls, text)
        doubt.flags = flags
        return doubt


class Objection(Doubt):
    """The result would be wrong, so the scan does not open."""


class Refusal(LpdError):
    """`flags` make the command work."""

    def __init__(self, text: str, flags: str = "") -> None:
        super().__init__(text)
        self.flags = flags


def verdict(finding: str, flags: str, is_stated: bool) -> str:
    """The one rule for a better reading: it is taken, unless it contradicts what was stated."""
    if is_stated:
        advice = (
            f"Pass {flags}" if flags else "Mend that in the files, or in the angles or vectors."
        )
        return Objection(f"{finding}. {advice}", flags)
    return f"{finding}, as with {flags}." if flags else f"{finding}, and are read so."


def refuse_objections(notes: Iterable[str]) -> None:
    for note in notes:
        if isinstance(note, Objection):
            raise Refusal(f"{note}\nTo go on regardless, pass --as-stated.", note.flags)
