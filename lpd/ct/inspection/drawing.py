"""The scanner from above, with the beam running to the right. The page draws these numbers."""

from typing import Any

_LEFT, _LENGTH, _MIDDLE, _REACH = 30.0, 340.0, 115.0, 80.0  # in the page's 400 x 260 picture


def drawing(values: dict[str, Any], cells: int, unit: str = "mm") -> dict[str, Any]:
    """The scanner's outline. Each direction has its own scale, or a narrow beam would be a line."""
    width = cells * values["detector_spacing"]
    offset = values.get("detector_offset", 0.0)
    source = values.get("source_distance")
    whole = source + values["detector_distance"] if source else None
    share = source / whole if source else 0.5
    scale = _REACH / (width / 2 + abs(offset))
    top, bottom = (_MIDDLE + scale * (offset + side * width / 2) for side in (-1, 1))
    return {
        "left": _LEFT,
        "axis": _LEFT + _LENGTH * share,
        "right": _LEFT + _LENGTH,
        "middle": _MIDDLE,
        "top": top,
        "bottom": bottom,
        # Of the circle that the outermost ray grazes.
        "radius": 0.97 * _REACH * (share if source else 1),
        "source": source,
        "whole": whole,
        "width": width,
        "unit": unit,
    }
