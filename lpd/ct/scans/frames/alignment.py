"""Turns back a rolled detector, and moves each view to its place.

That takes two cubic interpolations (Catmull and Smith 1980). The first, along each row, makes the
axis upright. So in the second, across the rows, an object that leaves the frame goes on straight.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.scans.steps import Axis, PerView, Row, RowsStep, Step
from lpd.simd.jit import kernel


class Alignment(RowsStep):
    """`shifts` are `(views, 2)`: how far the detector lay along its rows' and cells' numbering.

    The frames turn about the axis's point in its middle row. `aspect` is a row's height in cells.
    """

    def __init__(self, axis: Axis, shifts: Array, shape: tuple[int, int], aspect: float) -> None:
        self.axis, self.shifts, (self.rows, cells) = axis, shifts, shape
        roll = math.atan(axis.tilt / aspect) * axis.turns_rows
        self.cos, self.climb = math.cos(roll), -math.sin(roll) / aspect  # rows a cell
        self.reach = np.abs(shifts[:, 0]).max()
        self.reach += abs(self.climb) * max(axis.column, cells - axis.column)
        self.margin = min(math.ceil(self.reach + self.rows * (1 - self.cos)) + 2, self.rows)

    def steps(self) -> list[Step]:
        is_moved = self.axis.tilt or self.shifts[:, 1].any()
        along: list[Step] = [PerView(self.straighten, shifts=self.shifts)] if is_moved else []
        return [*along, self] if self.reach and self.rows > 1 else along

    def of_views(self, views: slice) -> Self:
        part = super().of_views(views)
        part.shifts = self.shifts[views]
        return part

    def straighten(self, row: Row, shifts: Array) -> None:
        row.values = self.straightened(row.values, row.number, shifts)

    def straightened(self, sinogram: Array, number: int, shifts: Array | None = None) -> Array:
        shifts = self.shifts if shifts is None else shifts
        column, middle, tilt, _ = self.axis
        starts = column + tilt * (number + shifts[:, 0] - middle) - shifts[:, 1]
        result = np.empty(sinogram.shape, np.float32)
        _along(np.ascontiguousarray(sinogram), starts - column / self.cos, 1 / self.cos, result)
        return result

    def correct(self, sinograms: Sequence[Array], rows: range, wanted: range) -> Array:
        column, middle = self.axis[:2]
        result = np.zeros((len(wanted), *sinograms[0].shape), np.float32)
        for number, total in zip(wanted, result, strict=True):
            starts = middle + self.cos * (number - middle) - self.climb * column - self.shifts[:, 0]
            ends = np.r_[starts, starts + self.climb * total.shape[1]]
            for near in range(math.floor(ends.min()) - 1, math.floor(ends.max()) + 3):
                source = sinograms[min(max(near, rows[0]), rows[-1]) - rows[0]]
                _add_share(source, starts - near, self.climb, total)
        return result


@kernel(fastmath=True)
def _along(sinogram: Array, starts: Array, step: float, result: Array) -> None:
    last = sinogram.shape[1] - 1
    for view in range(len(sinogram)):
        for cell in range(last + 1):
            at = min(max(starts[view] + step * cell, 0.0), last)
            left, total = int(at), np.float32(0)
            for near in range(left - 1, left + 3):
                total += _cubic(np.float32(at - near)) * sinogram[view, min(max(near, 0), last)]
            result[view, cell] = total


@kernel(fastmath=True)
def _add_share(source: Array, starts: Array, climb: float, total: Array) -> None:
    """In each view, cell c is wanted from `starts[view] + climb * c` rows past this one."""
    cells = source.shape[1]
    for view in range(len(source)):
        a, b = (-2 - starts[view]) / (climb + 1e-12), (2 - starts[view]) / (climb + 1e-12)
        first = int(min(max(min(a, b), 0), cells))
        stop = int(min(max(a + 1, b + 1, 0), cells))
        given, out = source[view, first:stop], total[view, first:stop]
        start = np.float32(starts[view] + climb * first)
        for i in range(len(out)):
            out[i] += _cubic(start + np.float32(climb) * np.float32(i)) * given[i]


@kernel(inline="always")
def _cubic(distance: np.float32) -> np.float32:
    """The weight of a sample (Keys 1981)."""
    one, two = np.float32(1), np.float32(2)
    t = min(abs(distance), two)
    near = (one - t) * (one + t - np.float32(1.5) * t * t)
    return near if t < one else (one - t) * (two - t) * (two - t) / two
