"""What a correction is, and how a list of them runs over some of a detector's rows."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, whole_number
from lpd.common.words import counted, listed
from lpd.ct.scans.source import Source
from lpd.io.reading.limits import reading


class Axis(NamedTuple):
    column: float
    middle: float = 0.0  # the row in which it has that column
    tilt: float = 0.0  # columns per row
    turns_rows: bool = True  # If not, the tilt is a skew: rows have only moved along themselves.

    def column_in(self, row: float) -> float:
        return self.column + self.tilt * (row - self.middle)


class Repairs(NamedTuple):
    dead_cells: list[int]
    bright_spots: int
    starved: int
    metal_rays: int = 0

    def plus(self, other: "Repairs") -> "Repairs":
        """These repairs together with those of other views of the same row."""
        counts = (ours + theirs for ours, theirs in zip(self[1:], other[1:], strict=True))
        return Repairs(sorted({*self.dead_cells, *other.dead_cells}), *counts)


@dataclass
class Row:
    """One detector row on its way to line integrals. Arrays are `(frames, cells)`."""

    number: int
    values: Array
    flats: Array | None
    darks: Array | None
    dead: Array  # a flag a cell
    one_count: float | None = None  # as a transmitted fraction
    floor: float | None = None  # the least fraction that can be measured
    shortfall: Array | None = None  # by how much readings were raised to that
    bright_spots: int = 0
    starved: int = 0
    metal_rays: int = 0

    @property
    def repairs(self) -> Repairs:
        dead_cells = np.flatnonzero(self.dead).tolist()
        return Repairs(dead_cells, self.bright_spots, self.starved, self.metal_rays)


class FrameCorrection:
    """A correction of your own, for `read_scan(path, corrections=[...])`.

    A subclass writes `__call__(frames, rows)`, from and to float32 line integrals `(views, rows,
    cells)`. `rows` is the range of detector rows that they hold. `margin` is how many rows it needs
    on each side, and `note` what `scan.notes` says of it.

    >>> class Positive(lpd.FrameCorrection):
    ...     def __call__(self, frames, rows):
    ...         return frames.clip(min=0)
    >>> float(lpd.read_scan("scan", [Positive()], axis=50.2)[0].min())
    0.0
    """

    margin = 0  # rows that it needs above and below those that it corrects
    note = ""  # what it does, for `scan.notes`

    def __call__(self, frames: Array, rows: range) -> Array:
        """From and to line integrals, `(views, rows, cells)`, of the detector's `rows`."""
        raise NotImplementedError


class RowsStep(ABC):
    """A step that needs `margin` rows on each side of those that it corrects."""

    margin: int
    held: Mapping[int, Row] = MappingProxyType({})  # the last margins, which the next slab shares

    @abstractmethod
    def correct(self, sinograms: Sequence[Array], rows: range, wanted: range) -> Array:
        """`(wanted, views, cells)`, from the sinograms of `rows`, which it must not change."""

    def of_views(self, views: slice) -> Self:
        """The same step for some of its views."""
        return copy.copy(self)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "held"}


class UserStep(RowsStep):
    """Runs a user's correction, and checks what it returns."""

    def __init__(self, correction: FrameCorrection) -> None:
        self.correction, self.name = correction, type(correction).__name__
        self.margin = whole_number(f"{self.name}.margin", correction.margin, least=0)

    def correct(self, sinograms: Sequence[Array], rows: range, wanted: range) -> Array:
        frames = np.stack(sinograms, 1)
        result = np.asarray(self.correction(frames, rows), np.float32)
        if result.shape != frames.shape:
            raise LpdError(
                f"{self.name} must return frames of shape {frames.shape}, not {result.shape}."
            )
        result = np.stack([result[:, rows.index(number)] for number in wanted])
        if not np.isfinite(result).all():
            raise LpdError(f"{self.name} returned NaN or infinity in rows {rows[0]} to {rows[-1]}.")
        return result


class PerView:
    """A function of a row, whose further `arrays` have a value for each view."""

    def __init__(self, function: Callable[..., None], **arrays: Array) -> None:
        self.function, self.arrays = function, arrays

    def __call__(self, row: Row) -> None:
        self.function(row, **self.arrays)

    def of_views(self, views: slice | Array) -> "PerView":
        return PerView(self.function, **{name: each[views] for name, each in self.arrays.items()})


# A function needs no row but its own. It changes the Row, and counts there what it repaired.
Step = Callable[[Row], None] | RowsStep


def corrected(source: Source, steps: Sequence[Step], rows: range, views: Array) -> Iterator[Row]:
    """Yields corrected rows. Each step draws those that it needs, so memory holds one block."""
    if not steps:
        span = range(views[0], views[-1] + 1)
        for number, values, flats, darks in source.read(rows, span):
            chosen = values if len(views) == len(span) else values[views - span.start]
            yield Row(number, chosen, flats, darks, dead=np.zeros(source.stack.cells, bool))
        return
    step = steps[-1]
    if not isinstance(step, RowsStep):
        for row in corrected(source, steps[:-1], rows, views):
            with reading(source.frames.path):
                step(row)
            yield row
    else:
        for block in source.blocks(rows, adjoining=True):
            needed = source.around(block, step.margin)
            held = {number: row for number, row in step.held.items() if number in needed}
            new = [number for number in needed if number not in held]
            if new:
                fresh = corrected(source, steps[:-1], range(new[0], new[-1] + 1), views)
                held |= {row.number: row for row in fresh}
            slab = step.correct([held[number].values for number in needed], needed, block)
            step.held = {n: row for n, row in held.items() if n > max(block) - step.margin}
            for number, values in zip(block, slab, strict=True):
                yield replace(held[number], values=values)


def describe(repairs: dict[int, Repairs]) -> list[str]:
    """One line for each kind of repair, over the slices that have been read."""
    notes = []
    dead = [(row, cell) for row, of_row in sorted(repairs.items()) for cell in of_row.dead_cells]
    if dead:
        cells = sorted({cell for _, cell in dead})
        notes.append(
            f"Filled in {counted(len(dead), 'dead or stuck cell')} from the neighbours: "
            f"column {listed(cells, 8)}."
        )
    spots = sum(of_row.bright_spots for of_row in repairs.values())
    if spots:
        notes.append(
            f"Replaced {counted(spots, 'reading')} in bright spots (zingers) from adjacent views."
        )
    unlit = sum(of_row.starved for of_row in repairs.values())
    if unlit:
        notes.append(
            f"Raised {counted(unlit, 'count')} at or below the dark level to the least that can be "
            "measured. What blocks those rays will read too low."
        )
    rays = sum(of_row.metal_rays for of_row in repairs.values())
    if rays:
        notes.append(
            f"Replaced {counted(rays, 'ray')} through metal from those beside them. The metal is "
            "marked with one value, which is not its own."
        )
    return notes
