"""A sinogram file as a stack of `(angles, detector)` slices, read a block at a time."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpd.errors import LpdError
from lpd.io.limits import check_stack, reading
from lpd.io.sinogram_file import SinogramFile
from lpd.physics.geometry import MAX_RAYS, MAX_SINOGRAM_SIDE

Array = NDArray[Any]
# Files stored view by view are slow to read one slice at a time.
_BLOCK_VALUES = 2**23
_FEWEST_VIEWS = 8


class Stack:
    def __init__(self, file: SinogramFile, layout: str) -> None:
        self.file, self.layout = file, layout
        shape = tuple(file.data.shape)
        if sorted(layout) != sorted("sad"[-len(shape) :]):
            raise LpdError(
                f"--layout {layout} does not describe the {len(shape)} axes of {file.path}. Use "
                "a for angle, d for detector and, in a stack, s for slice: ad, da, sad, asd."
            )
        sizes = dict(zip(layout, shape, strict=True))
        self.slices, self.views, self.cells = sizes.get("s", 1), sizes["a"], sizes["d"]
        with reading(file.path):
            check_stack((self.slices, self.views, self.cells), MAX_SINOGRAM_SIDE)
            if self.views * self.cells > MAX_RAYS:
                raise LpdError(
                    f"it claims {self.views}x{self.cells} rays, over the limit of {MAX_RAYS}"
                )
        self._block = range(0), np.empty(0)

    def __getitem__(self, number: int) -> Array:
        """The values as stored, or transmitted fractions if the file has flat fields."""
        if number not in self._block[0]:
            size = max(1, _BLOCK_VALUES // (self.views * self.cells))
            rows = range(number, min(number + size, self.slices))
            with reading(self.file.path):
                self._block = rows, self._corrected(slice(rows.start, rows.stop))
        sinogram: Array = self._block[1][number - self._block[0].start]
        if (bad := np.argwhere(~np.isfinite(sinogram))).size:
            raise LpdError(
                f"{self.file.path} holds NaN or infinity in {len(bad)} places of slice {number}, "
                f"first at view {bad[0, 0]}, cell {bad[0, 1]}. Fill them in from their neighbours."
            )
        return sinogram

    def _read(self, array: Any, layout: str, rows: slice) -> Array:
        values = np.asarray(array[tuple(rows if axis == "s" else slice(None) for axis in layout)])
        for axis in set("sa") - set(layout):
            values, layout = values[None], axis + layout
        return values.transpose([layout.index(axis) for axis in "sad"]).astype(np.float32)

    def _field(self, frames: Any, rows: slice) -> Array:
        is_single = len(frames.shape) < len(self.layout)
        layout = self.layout.replace("a", "") if is_single else self.layout
        sizes = dict(zip(layout, frames.shape, strict=True))
        if (sizes.get("s", 1), sizes["d"]) != (self.slices, self.cells) or 0 in frames.shape:
            raise LpdError(f"its darks or flats, of shape {frames.shape}, do not fit its data")
        check_stack((1, sizes.get("a", 1), self.cells), MAX_SINOGRAM_SIDE)
        mean: Array = self._read(frames, layout, rows).mean(1, keepdims=True)
        return mean

    def _corrected(self, rows: slice) -> Array:
        values = self._read(self.file.data, self.layout, rows)
        if self.file.flats is None:
            return values
        dark = 0 if self.file.darks is None else self._field(self.file.darks, rows)
        beam = self._field(self.file.flats, rows) - dark
        values = (values - dark) / np.where(beam <= 0, 1, beam)
        for sinogram, is_dead in zip(values, beam[:, 0] <= 0, strict=True):
            if is_dead.mean() > 0.5:
                raise LpdError("its flats are no brighter than its darks. Are they swapped?")
            dead, alive = np.flatnonzero(is_dead), np.flatnonzero(~is_dead)
            for view in sinogram if len(dead) else ():
                view[dead] = np.interp(dead, alive, view[alive])
        return values


def open_stack(
    file: SinogramFile, layout: str | None, views: int | None, cells: int | None
) -> Stack:
    """Without a stated layout only the default is taken, and only if the data bear it out."""
    if layout or file.layout:
        return Stack(file, (layout or file.layout or "").lower())
    shape = tuple(file.data.shape)
    default = "sad"[-len(shape) :]
    stack = Stack(file, default)
    fitting = [
        order
        for order in map("".join, itertools.permutations(default))
        if views in (None, shape[order.index("a")]) and cells in (None, shape[order.index("d")])
    ]
    if views is None:  # An axis this short holds slices.
        fitting = [o for o in fitting if o == default or shape[o.index("a")] >= _FEWEST_VIEWS]
    if fitting and default not in fitting:
        raise LpdError(
            f"{file.path} has shape {shape}, which looks transposed: the axes should be (slice,) "
            f"angle, detector. If they are in another order, say so: --layout {fitting[0]}"
        )
    if "asd" in fitting or (default[:-2] + "da" in fitting and not _views_lie_in_rows(stack)):
        other = "asd" if "asd" in fitting else default[:-2] + "da"
        raise LpdError(
            f"The shape {shape} of {file.path} does not tell which axis holds the angles, so it "
            f"may be transposed. Pass --layout {default} or --layout {other} "
            "(a: angle, d: detector)."
        )
    return stack


def _views_lie_in_rows(stack: Stack) -> bool:
    """Every view sees about the same total; the detector's cells do not."""
    sinogram = stack[stack.slices // 2]
    return bool(sinogram.mean(1).std() <= 0.5 * sinogram.mean(0).std())
