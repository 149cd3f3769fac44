"""Units of length, as files spell them."""

import re

_PREFIXES = {
    "": 1e3,
    "c|centi": 10.0,
    "m|milli": 1.0,
    "u|\u00b5|\u03bc|micro": 1e-3,
    "n|nano": 1e-6,
}
_OTHERS = {"microns?": 1e-3, "in|inch(es)?": 25.4, "\u00e5|angstroms?": 1e-7}
_UNITS = {f"({prefix})(m|meters?|metres?)": mm for prefix, mm in _PREFIXES.items()} | _OTHERS


def millimetres(unit: str) -> float | None:
    """How long one `unit` is; None if it is no length."""
    name = unit.strip().lower()
    return next((mm for spelling, mm in _UNITS.items() if re.fullmatch(spelling, name)), None)
