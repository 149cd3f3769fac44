"""Floats as 16-bit integers: 0 at the low end of a window, and 65535 at the high one."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError

LARGEST = 2**16 - 1
Window = tuple[float, float]


def parse_window(text: str) -> Window:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        low = high = np.nan
    if not -1e30 < low < high < 1e30:
        raise LpdError(f"--window {text} is not LOW:HIGH, two rising numbers such as 0:0.05.")
    return low, high


class SixteenBits:
    """Without a window it takes the volume's whole range, so that nothing is clipped."""

    def __init__(self, window: Window | None = None) -> None:
        self.window, self.clipped = window, 0

    def integers(self, slab: Array) -> Array:
        assert self.window
        low, high = self.window
        levels = np.rint((slab - np.float64(low)) * (LARGEST / (high - low)))
        self.clipped += int(np.count_nonzero(levels < 0) + np.count_nonzero(levels > LARGEST))
        result: Array = levels.clip(0, LARGEST, out=levels).astype(np.uint16)
        return result

    def record(self) -> dict[str, Any]:
        return {"bits": 16, "window": self.window, "clipped_voxels": self.clipped}

    def note(self) -> str:
        assert self.window
        clipped = f"; {self.clipped} voxels beyond that are clipped" if self.clipped > 0 else ""
        return f"0 to {LARGEST} stand for {self.window[0]:g} to {self.window[1]:g}{clipped}."


class Spool:
    """Keeps slabs in a nameless file until their range is known."""

    def __init__(self, folder: Path) -> None:
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._low, self._high, self._slices = np.inf, -np.inf, 0

    def add(self, _: int, slab: Array) -> None:
        self._low, self._high = min(self._low, slab.min()), max(self._high, slab.max())
        self._slices = self._slices + len(slab)
        self._shape = slab.shape[1:]
        self.file.write(np.ascontiguousarray(slab, np.float32).data.cast("B"))

    def window(self) -> Window:
        low, high = float(self._low), float(self._high)
        return low, high if high > low else low + 1

    def __iter__(self) -> Iterator[Array]:
        self.file.seek(0)
        for _ in range(self._slices):
            content = self.file.read(4 * int(np.prod(self._shape)))
            yield np.frombuffer(content, np.float32).reshape(1, *self._shape)
