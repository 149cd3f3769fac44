"""The `[Section]` and `Key=value` files that laboratory scanners write."""

import math
import re
from collections import defaultdict
from pathlib import Path

from lpd.common.errors import LpdError
from lpd.io.reading.text import read_typed

_NUMBER = re.compile(r"[-+]?(\d++(?:\.\d*+)?|\.\d+)(e[-+]?\d+)?", re.I | re.A)


def _plain(name: str) -> str:
    """Case and spacing differ between a scanner's versions."""
    return re.sub(r"\s", "", name).lower().replace("\u00b5", "u").replace("\u03bc", "u")


class SettingsFile:
    """Keys are written `Section/Key`, as one key may mean different things in two sections.

    configparser would refuse real files, for their repeated keys and lines of free text.
    """

    def __init__(self, path: Path) -> None:
        self._values: dict[str, list[str]] = defaultdict(list)
        self._sections, section = set(), ""
        for line in map(str.strip, read_typed(path).splitlines()):
            key, is_setting, value = line.partition("=")
            heading = re.fullmatch(r"\[([^]]*)\]\s*([;#].*)?", line)
            if heading:
                section = _plain(heading[1])
                self._sections.add(section)
            elif is_setting and value.strip().strip('"'):
                self._values[f"{section}/{_plain(key)}"].append(value.strip().strip('"'))
        everything = [value for values in self._values.values() for value in values]
        points, commas = (
            sum(bool(re.fullmatch(rf"[-+]?\d+{mark}\d+", value)) for value in everything)
            for mark in (r"\.", ",")
        )
        self._has_decimal_commas = commas > points

    def has_section(self, section: str) -> bool:
        return _plain(section) in self._sections

    def __contains__(self, key: str) -> bool:
        return _plain(key) in self._values

    def text(self, key: str) -> str:
        """The setting's text, which is empty if the file lacks it."""
        values = list(dict.fromkeys(self._values.get(_plain(key), [""])))
        if len(values) > 1:
            raise LpdError(f"it gives {_named(key)} as both {values[0][:30]} and {values[1][:30]}")
        return values[0]

    def number(self, key: str, default: float | None = None) -> float:
        stated = re.sub(r"\s[;#].*", "", self.text(key)).strip()
        if not stated:
            if default is None:
                raise LpdError(f"it gives no {_named(key)}, so it may be cut off")
            return default
        if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", stated) and not self._has_decimal_commas:
            raise LpdError(
                f"{_named(key)} is {stated}, and that comma may mark decimals or thousands. "
                "Write the number without it"
            )
        digits = stated.replace(",", ".")
        if re.fullmatch(r"-?\d{1,3}((,\d{3})+\.|(\.\d{3})+,)\d+", stated):
            digits = digits.replace(".", "", digits.count(".") - 1)
        if not _NUMBER.fullmatch(digits) or not math.isfinite(float(digits)):
            raise LpdError(f"{_named(key)} is {stated[:30]!r}, which is not a number")
        return float(digits)

    def positive(self, key: str, default: float | None = None, most: float = 1e9) -> float:
        value = self.number(key, default)
        if not 0 < value <= most:
            raise LpdError(f"{_named(key)} is {value:g}, but must be over 0 and at most {most:g}")
        return value

    def count(self, key: str, most: int) -> int:
        value = self.positive(key, most=most)
        if not value.is_integer():
            raise LpdError(f"{_named(key)} is {value:g}, which is not a whole number")
        return int(value)


def _named(key: str) -> str:
    section, _, name = key.partition("/")
    return f"{name} in [{section}]"
