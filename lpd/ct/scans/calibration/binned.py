"""A whole scan on a coarser detector, small enough to hold while it is calibrated."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.scans.frames.alignment import Alignment
from lpd.ct.scans.steps import Axis

_MAX_VALUES = 2**25
_MIN_ROWS = 16
_THINNED_ROWS = 128
_BANDS = 5


class Binned(NamedTuple):
    values: Array  # line integrals, (rows, views, cells)
    shape: tuple[int, int]  # the detector's own rows and cells
    row_factor: int
    cell_factor: int

    def rows(self) -> Array:
        """Where its rows lie on the detector."""
        return (np.arange(len(self.values)) + 0.5) * self.row_factor - 0.5

    def columns(self) -> Array:
        return (np.arange(self.values.shape[2]) + 0.5) * self.cell_factor - 0.5

    def aligned(self, axis: Axis, shifts: Array, aspect: float) -> Array:
        """The values after an `Alignment`, whose arguments are in the detector's own cells."""
        factors = np.array([self.row_factor, self.cell_factor])
        middle, column = (np.array([axis.middle, axis.column]) + 0.5) / factors - 0.5
        rows = range(len(self.values))
        stretch = self.row_factor / self.cell_factor
        binned_axis = Axis(column, middle, axis.tilt * stretch)
        shape = len(rows), self.values.shape[2]
        alignment = Alignment(binned_axis, shifts / factors, shape, aspect * stretch)
        straight = [alignment.straightened(self.values[row], row) for row in rows]
        return alignment.correct(straight, rows, rows)

    def halved(self) -> "Binned":
        """The same scan with about half the cells."""
        side = math.ceil(self.values.shape[2] / 2)
        half = binned(lambda rows: self.values[: len(rows)], self.values.shape, side)
        row_factor = half.row_factor * self.row_factor
        return Binned(half.values, self.shape, row_factor, half.cell_factor * self.cell_factor)

    def bands(self, axis: Axis, aspect: float) -> list[Array]:
        """Means over many rows, in which it matters less that a cone's opposite rays climb."""
        frames = self.aligned(axis, np.zeros((self.values.shape[1], 2)), aspect)
        places = np.linspace(-1, _BANDS, len(frames))
        windows = (1 - np.abs(places - np.arange(_BANDS)[:, None])).clip(0)
        return list(np.tensordot(windows / windows.sum(1, keepdims=True), frames, 1))


def binned(
    read: Callable[[range], Iterable[Array]],
    shape: tuple[int, ...],
    side: int,
    is_thinned: bool = False,
) -> Binned:
    """Bins to frames of at most about `side` a side. `read` gives the sinograms of some rows.

    If it `is_thinned`, each bin's middle row stands for it, so a large scan is not read whole.
    """
    rows, views, cells = shape
    excess = rows * views * cells / _MAX_VALUES
    factor = max(math.ceil(cells / side), math.ceil(math.sqrt(excess)))
    row_factor = max(min(factor, rows // _MIN_ROWS), math.ceil(rows / (2 * side)))
    if is_thinned:
        row_factor = max(row_factor, rows // _THINNED_ROWS) | 1  # odd, to have a middle
    factor = min(max(factor, math.ceil(excess / row_factor)), cells)
    values = np.zeros((rows // row_factor, views, cells // factor), np.float32)
    wanted = range(len(values) * row_factor)
    wanted = wanted[row_factor // 2 :: row_factor] if is_thinned else wanted
    for number, sinogram in zip(wanted, read(wanted), strict=True):
        for first in range(factor):
            values[number // row_factor] += sinogram[:, first : cells // factor * factor : factor]
    values /= factor * len(wanted) / len(values)
    return Binned(values, (rows, cells), row_factor, factor)
