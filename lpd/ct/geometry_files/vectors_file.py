"""ASTRA's vectors as text or .npy: a line a view, with 12 numbers, or 13 for a curved detector."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.atomic import write_text
from lpd.common.errors import LpdError
from lpd.ct.geometry import MAX_SINOGRAM_SIDE, Orbit
from lpd.ct.geometry.orbit import length
from lpd.io.reading.arrays import NpyArray, require_numbers
from lpd.io.reading.table import NUMBER, Table, value

# An error in a cell, or an accountant's negative number.
_FROM_A_SPREADSHEET = re.compile(
    r"#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?)|(?<!\w)\([\d.]+\)(?=[,;\s]+[-(\d]|$)"
)
_MEANING = "the source, the detector's middle, the step to the next cell and that to the next row"


def looks_like_vectors(text: str) -> bool:
    """Lines of numbers, where YAML has keys."""
    lines = [" ".join(row) for row in Table(text[:100_000], columns=12).rows.values()]
    is_keyed = any(re.match(r"""\s*\{?\s*["']?[A-Za-z][\w -]*["']?\s*:""", line) for line in lines)
    return not is_keyed and any(len(re.findall(r"\d+", line)) >= 6 for line in lines[:20])


def parse_vectors(text: str) -> dict[str, Any]:
    """The file's content as the keys of a geometry."""
    views: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        odd = _FROM_A_SPREADSHEET.search(line.partition("# ")[0])
        if odd:
            raise LpdError(
                f"line {number} has {odd[0][:30]!r}. Write a plain number, with its sign."
            )
    table = Table(re.sub(r"""[][()'|]""", " ", text.lower()), columns=12)
    for number, row in table.rows.items():
        words = [word for cell in row for word in re.split(r",?\s+", cell) if word.strip("-:")]
        is_numbers = [bool(NUMBER.fullmatch(word)) for word in words]
        if not words or (not views and not any(is_numbers)):
            _require_usual_order(words, number)
            continue
        if not all(is_numbers):
            raise LpdError(f"line {number} has {words[is_numbers.index(False)][:30]!r}, no number.")
        if len(words) not in ((len(views[0]),) if views else (12, 13)):
            raise LpdError(
                f"line {number} has {len(words)} numbers, not {len(views[0]) if views else 12}. "
                f"A line is one view: x, y and z of {_MEANING}."
            )
        views.append(list(map(value, words)))
        _require_count(len(views))
    return _as_keys(np.array(views))


def read_npy_vectors(path: Path) -> dict[str, Any]:
    array = NpyArray(path)
    require_numbers(array.dtype)
    if tuple(array.shape[1:]) not in ((12,), (13,), (4, 3)):
        raise LpdError(f"It has shape {array.shape}, where vectors have (views, 12).")
    _require_count(array.shape[0])
    return _as_keys(np.asarray(array[...], np.float64).reshape(array.shape[0], -1))


def write_vectors(orbit: Orbit, path: Path) -> None:
    vectors = orbit.vectors.copy()
    if orbit.is_parallel:
        vectors[:, :3] = -orbit.directions
    radius = [orbit.radius] if orbit.radius else []
    write_text(path, "".join(" ".join(map(repr, v + radius)) + "\n" for v in vectors.tolist()))


def _require_usual_order(words: list[str], number: int) -> None:
    """A heading that names the columns may name them in another order."""
    ends = "".join(word[-1] for word in words[:12])
    if len(words) in (12, 13) and set(ends) == set("xyz") and ends != "xyz" * 4:
        raise LpdError(f"line {number} names columns that are not x, y and z of {_MEANING}.")


def _require_count(views: int) -> None:
    if views > MAX_SINOGRAM_SIDE:
        raise LpdError(f"It has more than the limit of {MAX_SINOGRAM_SIDE} views.")


def _as_keys(table: Array) -> dict[str, Any]:
    if not len(table) or not np.isfinite(table).all():
        raise LpdError("It holds no views, or NaN or infinity.")
    keys: dict[str, Any] = {"beam": "vectors", "vectors": table[:, :12]}
    if table.shape[1] == 13:
        radii = table[:, 12]
        if (
            np.ptp(radii) > 1e-6 * abs(radii[0])
            or radii[0] <= 10 * length(table[:, 6:9]).max()
            or radii[0] < 1
        ):
            raise LpdError(
                "A line's 13th number is a curved detector's radius, and the same in all. If the "
                "first column counts the views, take it out. Write no separator of thousands."
            )
        keys |= {"detector": "curved", "radius": float(radii[0])}
    elif np.allclose(length(table[:, :3]), 1, atol=1e-4):  # No source is 1 mm from the origin.
        keys["parallel"] = True
    return keys
